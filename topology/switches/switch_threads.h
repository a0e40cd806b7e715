/* What idle_sockets.c needs of switch_threads.c. */
#pragma once
#include <stdint.h>

/* The main loop polls hundreds of files between its passes, but only these few to wait for RCU. */
enum { FILES_OF_AN_RCU_WAIT = 2 };

int64_t before_poll(int files, int timeout_ms);
void after_poll(int ready);
