/* Makes a program's sleeps and timeouts last until the run's clock has reached their end.
 *
 * That clock never runs faster than the machine's. So each call here waits for the time that
 * remains, and waits again if some time still remains. */
#include "follow_clock.h"

#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/select.h>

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

/* When to stop waiting next, as a time of the machine's CLOCK_MONOTONIC. */
static struct timespec machine_deadline(int64_t deadline_ns)
{
    return timespec_of(remaining_ns(deadline_ns) + machine_ns(CLOCK_MONOTONIC));
}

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

int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex, const struct timespec *end)
{
    return pthread_cond_clockwait(condition, mutex, clock_of(end), end);
}
