/* Makes a program read the run's waiting clock in place of the machine's.
 *
 * With follow_waits.c and follow_timers.c, this is a library that is preloaded into the control
 * proxy, the controllers, Open vSwitch, the routing daemons and every program on a host. */
#include "follow_clock.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { READINGS_OF_A_BUSY_WAIT = 2000, MOST_CREEP_NS = 500000 };

struct clock_page *page;
static const char *part_name; /* if set, the clock waits for every thread of this process */
static bool is_iperf3;
int router;
double router_slowdown = 1;
static __thread struct part *own_part;
static __thread bool has_asked_to_be_watched;

__attribute__((constructor)) void map_page(void)
{
    static struct clock_page steady = {.limit_ns = INT64_MAX};
    if (page)
        return;
    int error = errno;
    struct clock_page *mapped = map_clock_page();
    if (!mapped) {
        struct timespec wall, machine;
        LIBC(clock_gettime)(CLOCK_REALTIME, &wall);
        LIBC(clock_gettime)(CLOCK_MONOTONIC, &machine);
        steady.epoch_ns = ns_of(&wall) - ns_of(&machine);
    }
    page = mapped ? mapped : &steady;
    is_iperf3 = !strcmp(program_invocation_short_name, "iperf3");
    if (getenv("MINIORBIT_ROUTER"))
        sscanf(getenv("MINIORBIT_ROUTER"), "%d %lf", &router, &router_slowdown);
    if ((part_name = getenv("MINIORBIT_PART")))
        time(NULL); /* the first reading of the clock has a thread watched */
    errno = error;
}

int64_t machine_ns(clockid_t clock)
{
    struct timespec now;
    LIBC(clock_gettime)(clock, &now);
    return ns_of(&now);
}

/* Makes the clock wait for the calling thread. Python calls it: see miniorbit/ipc/_waiting.py. */
void miniorbit_watch_thread(const char *name)
{
    has_asked_to_be_watched = true;
    own_part = watch_this_thread(page, name, part_name != NULL, read_run_clock(page, LIBC(clock_gettime)));
    if (own_part) {
        own_part->router = router;
        own_part->is_controller = !part_name && !router;
    }
}

int64_t now_ns(void)
{
    static __thread int64_t last_ns, readings;
    map_page();
    if (part_name && !has_asked_to_be_watched)
        miniorbit_watch_thread(part_name);
    int64_t time_ns = read_run_clock(page, LIBC(clock_gettime));
    /* A thread that waits by reading the clock in a loop never sleeps, but has no work either. */
    readings = time_ns == last_ns ? readings + 1 : 0;
    if (readings == READINGS_OF_A_BUSY_WAIT && own_part)
        own_part->done_ns = time_ns;
    return last_ns = time_ns;
}

/* iperf3 divides the bytes that it has sent by the microseconds since it began. If the clock has
 * stood still since then, it takes the result for a rate of 0, and sends as fast as it can. So
 * while the clock stands, each of its readings is a microsecond later than the last. If the readings
 * get too far ahead, as they do while iperf3 polls for its server, it sleeps until the clock is there. */
static int64_t creeping_ns(int64_t time_ns)
{
    static _Atomic int64_t shown_ns;
    int64_t last_ns = shown_ns;
    if (last_ns > time_ns || time_ns == page->limit_ns)
        last_ns += 1000;
    if (last_ns > time_ns + MOST_CREEP_NS) {
        struct timespec until = timespec_of(last_ns);
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
        return creeping_ns(now_ns());
    }
    return shown_ns = last_ns > time_ns ? last_ns : time_ns;
}

int clock_gettime(clockid_t clock, struct timespec *now)
{
    if (is_followed(clock)) {
        int64_t time_ns = now_ns();
        time_ns = is_iperf3 ? creeping_ns(time_ns) : time_ns;
        if (router) {
            __atomic_add_fetch(&page->stirs[router - 1], 1, __ATOMIC_RELEASE);
            time_ns = is_wall(clock) ? time_ns : (int64_t)(time_ns / router_slowdown);
        }
        *now = timespec_of(time_ns + is_wall(clock) * page->epoch_ns);
    } else if (LIBC(clock_gettime)(clock, now)) {
        return -1;
    } else if (clock == CLOCK_MONOTONIC_RAW || clock == CLOCK_BOOTTIME) {
        static int64_t ahead_ns[CLOCK_BOOTTIME + 1];
        if (!ahead_ns[clock])
            ahead_ns[clock] = (ns_of(now) - machine_ns(CLOCK_MONOTONIC)) | 1;
        *now = timespec_of(now_ns() + ahead_ns[clock]);
    }
    return 0;
}

int gettimeofday(struct timeval *now, void *zone)
{
    struct timespec exact;
    clock_gettime(CLOCK_REALTIME, &exact);
    *now = (struct timeval){exact.tv_sec, exact.tv_nsec / 1000};
    if (zone)
        memset(zone, 0, sizeof(struct timezone));
    return 0;
}

time_t time(time_t *result)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return result ? *result = now.tv_sec : now.tv_sec;
}

/* The kernel stamps a received packet by the machine's clock, and ping takes its times from that. */
static int64_t converted_stamp_ns(int64_t stamp_ns)
{
    int64_t time_ns = now_ns();
    int64_t age_ns = machine_ns(CLOCK_REALTIME) - stamp_ns;
    int64_t then_ns = run_clock_at(page, machine_ns(CLOCK_MONOTONIC) - age_ns);
    return (then_ns < time_ns ? then_ns : time_ns) + page->epoch_ns;
}

ssize_t recvmsg(int file, struct msghdr *message, int flags)
{
    ssize_t length = LIBC(recvmsg)(file, message, flags);
    if (length < 0 || message->msg_flags & MSG_CTRUNC)
        return length;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        void *stamp = CMSG_DATA(item);
        if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMPNS)
            *(struct timespec *)stamp = timespec_of(converted_stamp_ns(ns_of(stamp)));
        else if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMP)
            *(struct timeval *)stamp = timeval_of(converted_stamp_ns(ns_of_timeval(stamp)));
    }
    return length;
}

/* Linux ends a receive that has a timeout with EINTR, if the process is stopped meanwhile. iperf3
 * makes such a call as it opens a UDP test, and would give up. */
ssize_t recv(int file, void *data, size_t size, int flags)
{
    ssize_t length;
    do
        length = LIBC(recv)(file, data, size, flags);
    while (length < 0 && errno == EINTR && is_iperf3);
    return length;
}
