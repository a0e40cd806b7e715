/* What the three files of the library that is preloaded into ovs-vswitchd share. */
#pragma once
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

enum { MAX_FILES = 4096 }; /* files with higher numbers get no special treatment */
/* The main loop polls hundreds of files between its passes, but only these few to wait for RCU. */
enum { FILES_OF_AN_RCU_WAIT = 2 };

/* switch_threads.c */
bool is_main_loop(void);
int64_t before_poll(int files, int timeout_ms);
void after_poll(int files, int ready);
void report_progress(void);

/* standing_poll.c */
int standing_poll(struct pollfd *files, nfds_t count, const struct timespec *timeout);
