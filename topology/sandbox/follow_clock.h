/* What the parts of the preloaded clock library share. See follow_clock.c. */
#pragma once
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <sys/time.h>

#include "../engine/run_clock.h"

/* The C library's own version of a function that this library replaces. */
#define LIBC(function) \
    ({ static void *found; (typeof(&function))(found ? found : (found = dlsym(RTLD_NEXT, #function))); })

enum { SHORTEST_RETRY_NS = 500000 };
enum { ROUTER_RETRY_NS = 25000 }; /* for each watched thread, or the routers' retries would fill the machine */

#pragma GCC visibility push(hidden) /* so that these names cannot clash with the program's own */
extern struct clock_page *page;
/* A routing daemon has its satellite plus 1 here. Its timers cannot all be configured, so under a
 * slowdown its monotonic clock runs that much slower, and its poll() waits that much longer. */
extern int router;
extern double router_slowdown;
void map_page(void);
int64_t machine_ns(clockid_t clock);
int64_t now_ns(void); /* the run's clock */
#pragma GCC visibility pop

static inline bool is_wall(clockid_t clock)
{
    return clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
}

static inline bool is_followed(clockid_t clock)
{
    return is_wall(clock) || clock == CLOCK_MONOTONIC || clock == CLOCK_MONOTONIC_COARSE;
}

/* The end of a wait, given on one of the followed clocks, as a time of the run's clock. */
static inline int64_t deadline_of(clockid_t clock, const struct timespec *end)
{
    map_page();
    return ns_of(end) - is_wall(clock) * page->epoch_ns;
}

/* How long to wait next, or 0 if the deadline has come. A standing clock is not asked too often. */
static inline int64_t remaining_ns(int64_t deadline_ns)
{
    int64_t time_ns = now_ns(), left_ns = deadline_ns - time_ns;
    if (left_ns <= 0)
        return 0;
    int64_t retry_ns = router ? ROUTER_RETRY_NS * page->parts_used : SHORTEST_RETRY_NS;
    return left_ns < retry_ns && time_ns == page->limit_ns ? retry_ns : left_ns;
}

static inline bool is_valid(const struct timespec *time)
{
    return time->tv_sec >= 0 && time->tv_nsec >= 0 && time->tv_nsec < 1000000000;
}

static inline bool is_timed(const struct timespec *timeout)
{
    return timeout && is_valid(timeout) && ns_of(timeout);
}

static inline struct timeval timeval_of(int64_t ns)
{
    int64_t us = (ns + 999) / 1000;
    return (struct timeval){us / 1000000, us % 1000000};
}

static inline int64_t ns_of_timeval(const struct timeval *time)
{
    return ns_of(&(struct timespec){time->tv_sec, 0}) + time->tv_usec * 1000LL;
}

/* A condition variable or a timer does not tell which clock it uses, but the size of a time does:
 * one clock counts from 1970, and the other from the machine's start. */
static inline clockid_t clock_of(const struct timespec *time)
{
    map_page();
    return ns_of(time) > page->epoch_ns / 2 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
}
