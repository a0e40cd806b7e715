/* The run's clock, as a file that every process of the run maps into its memory.
 *
 * The clock is the machine's CLOCK_MONOTONIC less `offset_ns`, but never more than `limit_ns`. The
 * shaper keeps moving the limit on, as far as every part of the run has done its work: see
 * timekeeper.c. When the limit is reached, the clock stands still, and the offset grows.
 * layout.py reads this file, so keep it to plain declarations. */
#pragma once
#include <stdint.h>

enum { MAX_PARTS = 4096, PART_NAME_BYTES = 64, REMEMBERED_WAITS = 16384, DOORBELLS = 128 };
/* The first parts: the shaper, two threads of the main process, and then one for each trunk. */
enum { ENGINE_PART, ORBITS_PART, SCHEDULE_PART, FIRST_TRUNK_PART };
enum { FIRST_THREAD_PART = 131 }; /* FIRST_TRUNK_PART + DOORBELLS */
enum { NO_THREAD = 0, BEING_NAMED = -1 };

/* Something that the clock waits for. */
struct part {
    int64_t thread;  /* from FIRST_THREAD_PART on: the id of a thread that the shaper watches */
    int64_t done_ns; /* the part has done all its work up to this time of the clock */
    int64_t reported_ns; /* the same, as a thread that has not slept since says it of itself */
    int64_t is_program; /* it sends or receives the scenario's traffic, and is always urgent */
    int64_t is_controller; /* a controller, the control proxy, or the routers' agent */
    int64_t is_urgent; /* the clock has less patience with it than with the control plane */
    int64_t is_stuck; /* the thread was last seen neither asleep nor running, but stopped */
    int64_t router; /* for a routing daemon's thread, its satellite plus 1; otherwise 0 */
    int64_t waited_ns; /* how long the clock has waited for this part */
    char name[PART_NAME_BYTES];
};

/* The clock stood at `at_ns`, and afterwards had this offset. */
struct wait {
    int64_t at_ns, offset_ns;
};

/* Wakes an Open vSwitch daemon's forwarding thread: see switches/switch_threads.c. */
struct doorbell {
    uint32_t rings, is_asleep;
    int64_t slept_at_ns; /* by then, the thread had sent on every frame that it had taken */
    int64_t padding[6];
};

struct clock_page {
    int64_t limit_ns, offset_ns;
    int64_t may_wait; /* 0 under a steady clock, before the run starts, and after it has failed */
    int64_t epoch_ns; /* CLOCK_REALTIME less CLOCK_MONOTONIC */
    /* How far the clock may run beyond a part's `done_ns`. The margin is added while the kernel's
     * TCP is sending, since every wait disturbs it. */
    int64_t frame_patience_ns, urgent_patience_ns, control_patience_ns;
    int64_t congested_patience_ns; /* for all threads, while a link between satellites overflows */
    int64_t tcp_margin_ns, controllers_tcp_margin_ns; /* a controller gets both */
    /* The switches bring their counters up to date at `refresh_ns`, and every period after it. */
    int64_t refresh_ns, refresh_period_ns;
    int64_t heartbeat_ns; /* when the shaper last moved the limit, by the machine's clock */
    int64_t holder, held_at_ns; /* the part that sets the limit, and the limit that it asks for */
    /* The longest stall: a wait, or under a steady clock the time for which packets were held up. */
    int64_t stall_ns, stall_at_ns;
    char stalled_part[PART_NAME_BYTES];
    int64_t parts_used, waits_made;
    struct doorbell doorbells[DOORBELLS];
    /* By satellite: goes up whenever its router gets a frame, or reads the clock. See watch.c. */
    int64_t stirs[MAX_PARTS];
    struct part parts[MAX_PARTS];
    struct wait waits[REMEMBERED_WAITS]; /* a ring */
};
