/* Makes a program follow the run's waiting clock. It is preloaded into the control proxy, the
 * controllers, Open vSwitch, the routing daemons and every program on a host.
 *
 * The program reads the run's clock in place of the machine's, and its sleeps and timeouts last
 * until the run's clock has reached their end. That clock never runs faster than the machine's. So
 * each call here waits for the time that remains, and waits again if some time still remains. */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/timerfd.h>

#include "../engine/run_clock.h"

/* The C library's own version of a function that this file replaces. */
#define LIBC(function) \
    ({ static void *found; (typeof(&function))(found ? found : (found = dlsym(RTLD_NEXT, #function))); })

enum { SHORTEST_RETRY_NS = 500000, READINGS_OF_A_BUSY_WAIT = 2000, MOST_CREEP_NS = 500000 };
enum { ROUTER_RETRY_NS = 25000 }; /* for each watched thread, or the routers' retries would fill the machine */

static struct clock_page *page;
static const char *part_name; /* if set, the clock waits for every thread of this process */
static bool is_iperf3;
/* A routing daemon has its satellite plus 1 here. Its timers cannot all be configured, so under a
 * slowdown its monotonic clock runs that much slower, and its poll() waits that much longer. */
static int router;
static double router_slowdown = 1;
static __thread struct part *own_part;
static __thread bool has_asked_to_be_watched;

__attribute__((constructor)) static void map_page(void)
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

static int64_t machine_ns(clockid_t clock)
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

static int64_t now_ns(void)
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

static bool is_wall(clockid_t clock)
{
    return clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
}

static bool is_followed(clockid_t clock)
{
    return is_wall(clock) || clock == CLOCK_MONOTONIC || clock == CLOCK_MONOTONIC_COARSE;
}

/* The end of a wait, given on one of the followed clocks, as a time of the run's clock. */
static int64_t deadline_of(clockid_t clock, const struct timespec *end)
{
    map_page();
    return ns_of(end) - is_wall(clock) * page->epoch_ns;
}

/* How long to wait next, or 0 if the deadline has come. A standing clock is not asked too often. */
static int64_t remaining_ns(int64_t deadline_ns)
{
    int64_t time_ns = now_ns(), left_ns = deadline_ns - time_ns;
    if (left_ns <= 0)
        return 0;
    int64_t retry_ns = router ? ROUTER_RETRY_NS * page->parts_used : SHORTEST_RETRY_NS;
    return left_ns < retry_ns && time_ns == page->limit_ns ? retry_ns : left_ns;
}

/* The same, as a time of the machine's CLOCK_MONOTONIC. */
static struct timespec machine_deadline(int64_t deadline_ns)
{
    return timespec_of(remaining_ns(deadline_ns) + machine_ns(CLOCK_MONOTONIC));
}

static bool is_valid(const struct timespec *time)
{
    return time->tv_sec >= 0 && time->tv_nsec >= 0 && time->tv_nsec < 1000000000;
}

static bool is_timed(const struct timespec *timeout)
{
    return timeout && is_valid(timeout) && ns_of(timeout);
}

static struct timeval timeval_of(int64_t ns)
{
    int64_t us = (ns + 999) / 1000;
    return (struct timeval){us / 1000000, us % 1000000};
}

static int64_t ns_of_timeval(const struct timeval *time)
{
    return ns_of(&(struct timespec){time->tv_sec, 0}) + time->tv_usec * 1000LL;
}

/* Reading the time. */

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

/* Sleeping. */

int clock_nanosleep(clockid_t clock, int flags, const struct timespec *time, struct timespec *rest)
{
    if (!is_followed(clock) || !time || !is_valid(time))
        return LIBC(clock_nanosleep)(clock, flags, time, rest);
    int64_t deadline_ns = flags & TIMER_ABSTIME ? deadline_of(clock, time) : now_ns() + ns_of(time);
    for (int64_t left_ns; (left_ns = remaining_ns(deadline_ns));) {
        struct timespec span = timespec_of(left_ns);
        int error = LIBC(clock_nanosleep)(CLOCK_MONOTONIC, 0, &span, NULL);
        if (error && rest && !(flags & TIMER_ABSTIME))
            *rest = timespec_of(remaining_ns(deadline_ns));
        if (error)
            return error;
    }
    return 0;
}

int nanosleep(const struct timespec *span, struct timespec *rest)
{
    int error = clock_nanosleep(CLOCK_MONOTONIC, 0, span, rest);
    return error ? (errno = error, -1) : 0;
}

int usleep(useconds_t microseconds)
{
    struct timespec span = timespec_of(microseconds * 1000LL);
    return nanosleep(&span, NULL);
}

unsigned sleep(unsigned seconds)
{
    struct timespec span = {seconds, 0};
    return nanosleep(&span, &span) ? span.tv_sec : 0;
}

/* Waiting for files. */

int ppoll(struct pollfd *files, nfds_t count, const struct timespec *timeout, const sigset_t *mask)
{
    if (!is_timed(timeout))
        return LIBC(ppoll)(files, count, timeout, mask);
    int64_t left_ns = router ? (int64_t)(ns_of(timeout) * router_slowdown) : ns_of(timeout);
    int64_t deadline_ns = now_ns() + left_ns;
    int ready;
    do {
        struct timespec span = timespec_of(left_ns);
        ready = LIBC(ppoll)(files, count, &span, mask);
    } while (!ready && (left_ns = remaining_ns(deadline_ns)));
    return ready;
}

int poll(struct pollfd *files, nfds_t count, int timeout_ms)
{
    struct timespec timeout = timespec_of(timeout_ms * 1000000LL);
    return ppoll(files, count, timeout_ms < 0 ? NULL : &timeout, NULL);
}

/* A program that was built with _FORTIFY_SOURCE calls these two instead. */
int __poll_chk(struct pollfd *files, nfds_t count, int timeout_ms, size_t bytes)
{
    return bytes / sizeof *files < count ? (abort(), -1) : poll(files, count, timeout_ms);
}

int __ppoll_chk(struct pollfd *files, nfds_t count, const struct timespec *timeout,
                const sigset_t *mask, size_t bytes)
{
    return bytes / sizeof *files < count ? (abort(), -1) : ppoll(files, count, timeout, mask);
}

int pselect(int count, fd_set *reading, fd_set *writing, fd_set *failing,
            const struct timespec *timeout, const sigset_t *mask)
{
    if (count < 0 || count > FD_SETSIZE || !is_timed(timeout))
        return LIBC(pselect)(count, reading, writing, failing, timeout, mask);
    int64_t left_ns = ns_of(timeout), deadline_ns = now_ns() + left_ns;
    fd_set *sets[] = {reading, writing, failing}, asked[3]; /* a timeout empties the sets */
    size_t bytes = (count + NFDBITS - 1) / NFDBITS * sizeof(fd_mask);
    for (int i = 0; i < 3; i++)
        if (sets[i])
            memcpy(&asked[i], sets[i], bytes);
    for (;;) {
        struct timespec span = timespec_of(left_ns);
        int ready = LIBC(pselect)(count, reading, writing, failing, &span, mask);
        if (ready || !(left_ns = remaining_ns(deadline_ns)))
            return ready;
        for (int i = 0; i < 3; i++)
            if (sets[i])
                memcpy(sets[i], &asked[i], bytes);
    }
}

int select(int count, fd_set *reading, fd_set *writing, fd_set *failing, struct timeval *timeout)
{
    if (!timeout || timeout->tv_sec < 0 || timeout->tv_usec < 0)
        return LIBC(select)(count, reading, writing, failing, timeout);
    struct timespec span = timespec_of(ns_of_timeval(timeout));
    int64_t deadline_ns = now_ns() + ns_of(&span);
    int ready = pselect(count, reading, writing, failing, &span, NULL);
    *timeout = timeval_of(ready ? remaining_ns(deadline_ns) : 0); /* as Linux does */
    return ready;
}

int epoll_pwait(int poller, struct epoll_event *events, int most, int timeout_ms, const sigset_t *mask)
{
    int64_t deadline_ns = timeout_ms > 0 ? now_ns() + timeout_ms * 1000000LL : 0;
    int ready;
    do
        ready = LIBC(epoll_pwait)(poller, events, most, timeout_ms, mask);
    while (!ready && deadline_ns && (timeout_ms = (remaining_ns(deadline_ns) + 999999) / 1000000));
    return ready;
}

int epoll_wait(int poller, struct epoll_event *events, int most, int timeout_ms)
{
    return epoll_pwait(poller, events, most, timeout_ms, NULL);
}

/* Waiting for other threads. */

int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *end)
{
    if (!is_followed(clock) || !is_valid(end))
        return LIBC(sem_clockwait)(semaphore, clock, end);
    for (int64_t deadline_ns = deadline_of(clock, end);;) {
        struct timespec until = machine_deadline(deadline_ns);
        int result = LIBC(sem_clockwait)(semaphore, CLOCK_MONOTONIC, &until);
        if (!result || errno != ETIMEDOUT || !remaining_ns(deadline_ns))
            return result;
    }
}

int sem_timedwait(sem_t *semaphore, const struct timespec *end)
{
    return sem_clockwait(semaphore, CLOCK_REALTIME, end);
}

/* Waiting again here could miss a signal. So an early timeout is passed off as a spurious wake-up,
 * which every caller must expect. */
int pthread_cond_clockwait(pthread_cond_t *condition, pthread_mutex_t *mutex, clockid_t clock,
                           const struct timespec *end)
{
    if (!is_followed(clock) || !is_valid(end))
        return LIBC(pthread_cond_clockwait)(condition, mutex, clock, end);
    int64_t deadline_ns = deadline_of(clock, end);
    struct timespec until = machine_deadline(deadline_ns);
    int error = LIBC(pthread_cond_clockwait)(condition, mutex, CLOCK_MONOTONIC, &until);
    return error == ETIMEDOUT && remaining_ns(deadline_ns) ? 0 : error;
}

/* A condition variable or a timer does not tell which clock it uses, but the size of a time does:
 * one clock counts from 1970, and the other from the machine's start. */
static clockid_t clock_of(const struct timespec *time)
{
    map_page();
    return ns_of(time) > page->epoch_ns / 2 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
}

int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex, const struct timespec *end)
{
    return pthread_cond_clockwait(condition, mutex, clock_of(end), end);
}

/* Timers. */

/* The kernel runs such a timer, so it ends early by any wait that comes after it was set. */
int timerfd_settime(int file, int flags, const struct itimerspec *wanted, struct itimerspec *old)
{
    if (!(flags & TFD_TIMER_ABSTIME) || !is_timed(&wanted->it_value))
        return LIBC(timerfd_settime)(file, flags, wanted, old);
    int64_t left_ns = remaining_ns(deadline_of(clock_of(&wanted->it_value), &wanted->it_value));
    struct itimerspec relative = {wanted->it_interval, timespec_of(left_ns + 1)};
    return LIBC(timerfd_settime)(file, 0, &relative, old);
}

/* ping ends its wait for the last replies with an alarm. An alarm that rings early is set again. */
static int64_t alarm_ns;
static void (*on_alarm)(int);

static void ring_if_due(int number)
{
    int error = errno;
    int64_t left_ns = remaining_ns(alarm_ns);
    if (left_ns)
        LIBC(setitimer)(ITIMER_REAL, &(struct itimerval){.it_value = timeval_of(left_ns)}, NULL);
    errno = error;
    if (!left_ns)
        on_alarm(number);
}

int sigaction(int number, const struct sigaction *action, struct sigaction *old)
{
    if (number != SIGALRM)
        return LIBC(sigaction)(number, action, old);
    void (*earlier)(int) = on_alarm;
    struct sigaction checked;
    if (action && !(action->sa_flags & (SA_SIGINFO | SA_RESETHAND)) &&
        action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN && action->sa_handler != ring_if_due) {
        checked = *action;
        on_alarm = action->sa_handler;
        checked.sa_handler = ring_if_due;
        action = &checked;
    }
    int result = LIBC(sigaction)(number, action, old);
    if (!result && old && old->sa_handler == ring_if_due)
        old->sa_handler = earlier;
    return result;
}

int setitimer(__itimer_which_t which, const struct itimerval *wanted, struct itimerval *old)
{
    if (which == ITIMER_REAL && wanted) /* a timer that repeats keeps the machine's time */
        alarm_ns = timerisset(&wanted->it_interval) ? 0 : now_ns() + ns_of_timeval(&wanted->it_value);
    return LIBC(setitimer)(which, wanted, old);
}

unsigned alarm(unsigned seconds)
{
    alarm_ns = now_ns() + seconds * 1000000000LL;
    return LIBC(alarm)(seconds);
}
