/* Makes a program's timers and alarms go by the run's clock, as far as the kernel allows. */
#include "follow_clock.h"

#include <signal.h>
#include <sys/timerfd.h>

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
