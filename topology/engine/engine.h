/* What the parts of the link engine share. */
#pragma once
#include <stdbool.h>
#include <stddef.h>

#include "tables.h"
#include "trailer.h"

enum { TAG_BYTES = 4, ETHERNET_BYTES = 14, FRAME_BYTES = 1728, BATCH = 64 };
#define NEVER INT64_MAX

enum errand { FROM_HOST, NEXT_OF_BURST, TO_SWITCH, FROM_SWITCH, LINK_FREE, TO_TERMINAL, TO_HOST };
/* Only a host can tell when a frame really arrives. All else goes by the time in the frame. */
enum agenda { PUNCTUAL, FLEXIBLE, AGENDAS };

struct frame {
    struct trailer trailer;
    enum errand errand;
    int target; /* a link id, a terminal or a burst */
    int length; /* without the trailer */
    int64_t switched_ns; /* when it last came back from a switch, by the real clock */
    bool overtaken;      /* on this link, by frames that the model has behind it */
    struct frame *next;
    uint8_t headroom[TAG_BYTES];
    uint8_t data[FRAME_BYTES];
};

extern struct tables shared;

static inline int64_t earlier(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline int64_t later(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static inline uint8_t *put(uint8_t *at, uint64_t value, int bytes)
{
    while (bytes--)
        *at++ = value >> 8 * bytes;
    return at;
}

/* Whose layer 2 address this is, in whichever area. */
static inline int terminal_at(const uint8_t *address)
{
    int number = address[3] << 16 | address[4] << 8 | address[5];
    return address[0] == 2 && number < shared.header->terminals ? number : NOBODY;
}

/* agenda.c: frames, and the order in which they fall due */
struct frame *frame_new(void);
void frame_free(struct frame *frame);
void agenda_add(struct frame *frame);
int64_t agenda_next_ns(enum agenda which);
struct frame *agenda_take(enum agenda which);

/* links.c: rate, buffer and delay */
void from_terminal(struct frame *frame, int terminal, int burst, int64_t now_ns);
void from_switch(struct frame *frame, int link);
void serve_next(struct frame *timer);

/* ledger.c: for a frame that enters link `id` no earlier than ledger_earliest_ns() */
void ledgers_start(int links);
int64_t ledger_earliest_ns(int id);
int64_t ledger_free_ns(int id, int64_t entry_ns); /* when the frames before it have been sent */
int64_t ledger_add(int id, int64_t entry_ns, int64_t sending_ns); /* when all have been sent */

/* trunks.c */
void trunks_start(void);
bool window_allows(int64_t due_ns);
bool frames_at_switches(void);
void to_switch(struct frame *frame, int link, int64_t now_ns);
void trunks_flush(int64_t now_ns);
void from_trunk(struct frame *frame, int trunk, int tag, int64_t now_ns);

/* records.c */
void record_delivery(const struct frame *frame, int terminal, int64_t at_ns);

/* sessions.c: the traffic generator */
void sessions_start(void);
void burst_send(struct frame *timer);

_Noreturn void die(const char *what);
