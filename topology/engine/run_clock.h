/* Reads the run's clock. The shaper and the preloaded libraries share this code. */
#pragma once
#include <fcntl.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "clock_page.h"

#define CLOCK_PAGE_FILE "/run/openvswitch/clock" /* private to the run: see sandbox/namespaces.py */
#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_ACQUIRE)
#define STORE(field, value) __atomic_store_n(&(field), value, __ATOMIC_RELEASE)

static inline int64_t ns_of(const struct timespec *time)
{
    /* Some programs sleep "for ever", which is more nanoseconds than 64 bits hold. */
    const int64_t most_s = 4000000000;
    return (time->tv_sec < most_s ? time->tv_sec : most_s) * 1000000000LL + time->tv_nsec;
}

static inline struct timespec timespec_of(int64_t ns)
{
    return (struct timespec){ns / 1000000000, ns % 1000000000};
}

/* Returns NULL outside a run. */
static inline struct clock_page *map_clock_page(void)
{
    int file = open(CLOCK_PAGE_FILE, O_RDWR | O_CLOEXEC);
    if (file < 0)
        return NULL;
    void *page = mmap(NULL, sizeof(struct clock_page), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
    return page == MAP_FAILED ? NULL : page;
}

/* The clock's time. It needs no lock, because the shaper writes the offset before the limit, and
 * both only grow. `read_machine` is the C library's own clock_gettime(). */
static inline int64_t read_run_clock(const struct clock_page *page,
                                     int (*read_machine)(clockid_t, struct timespec *))
{
    for (struct timespec machine;;) {
        int64_t limit_ns = LOAD(page->limit_ns), offset_ns = LOAD(page->offset_ns);
        read_machine(CLOCK_MONOTONIC, &machine);
        int64_t now_ns = ns_of(&machine) - offset_ns;
        if (limit_ns == LOAD(page->limit_ns))
            return now_ns > limit_ns && LOAD(page->may_wait) ? limit_ns : now_ns;
    }
}

/* What the clock showed when the machine's clock showed `machine_ns`, a moment ago. */
static inline int64_t run_clock_at(const struct clock_page *page, int64_t machine_ns)
{
    int64_t made = LOAD(page->waits_made), most_ns = INT64_MAX;
    for (int64_t number = made; number > 0 && made - number < REMEMBERED_WAITS - 1; number--) {
        const struct wait *wait = &page->waits[(number - 1) % REMEMBERED_WAITS];
        if (machine_ns >= wait->at_ns + wait->offset_ns) /* that wait had ended by then */
            return machine_ns - wait->offset_ns < most_ns ? machine_ns - wait->offset_ns : most_ns;
        most_ns = wait->at_ns;
    }
    return machine_ns < most_ns ? machine_ns : most_ns;
}

/* Makes the clock wait for the calling thread whenever it has work. Returns NULL if there is no
 * room for another part. */
static inline struct part *watch_this_thread(struct clock_page *page, const char *name, bool is_program,
                                             int64_t now_ns)
{
    int64_t thread = syscall(SYS_gettid);
    for (int64_t number = FIRST_THREAD_PART; number < LOAD(page->parts_used); number++)
        if (LOAD(page->parts[number].thread) == thread) /* the process has called exec() since */
            return &page->parts[number];
    for (int64_t number = FIRST_THREAD_PART; number < MAX_PARTS; number++) {
        struct part *part = &page->parts[number];
        if (!__sync_bool_compare_and_swap(&part->thread, NO_THREAD, BEING_NAMED))
            continue;
        memmove(memset(part->name, 0, sizeof part->name), name, strnlen(name, sizeof part->name - 1));
        part->done_ns = part->reported_ns = now_ns;
        part->is_urgent = part->is_program = is_program;
        part->is_controller = part->is_stuck = part->waited_ns = part->router = 0;
        STORE(part->thread, thread);
        for (int64_t used; (used = LOAD(page->parts_used)) <= number;)
            __sync_bool_compare_and_swap(&page->parts_used, used, number + 1);
        return part;
    }
    return NULL;
}
