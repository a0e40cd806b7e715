/* Makes ovs-vswitchd's threads wake when there is work for them, and not otherwise. It is preloaded,
 * in one library with idle_sockets.c and standing_poll.c.
 *
 * - The forwarding thread would look at its trunk a thousand times a second. Instead it sleeps until
 *   the shaper rings its doorbell.
 * - The revalidator credits packets to the OpenFlow counters. Each of its rounds also costs the main
 *   loop a pass over all bridges. So it runs seldom, but always just before a policy polls.
 * - A waiting clock waits for the main loop and for the revalidator, which report their progress.
 *
 * Nothing about switching or OpenFlow changes. */
#define _GNU_SOURCE
#include <errno.h>
#include <linux/futex.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "../engine/run_clock.h"
#include "switch_threads.h"

/* The forwarding thread also frees memory and takes new settings, for which nobody rings. */
enum { LONGEST_SLEEP_NS = 50000000 };
enum { SLICE_NS = 500000 };
enum { LOOKS_UNTIL_RCU = 1026 };
enum role { UNKNOWN, MAIN, FORWARDING, REVALIDATING, OTHER };

static struct clock_page *page;
static int daemon_number, looks_without_sleep;
static bool has_doorbell;
static __thread struct part *own_part;
static __thread int64_t pass_began_ns, pass_before_began_ns;

__attribute__((constructor)) static void map_page(void)
{
    const char *number = getenv("MINIORBIT_DAEMON");
    page = number ? map_clock_page() : NULL;
    daemon_number = number ? atoi(number) : 0;
    has_doorbell = page && getenv("MINIORBIT_DOORBELL");
}

static int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return ns_of(&now);
}

/* Linux lets a running thread finish its time slice, whatever the priority of one that wakes. From
 * 6.12 on it makes an exception for a thread that asks for a shorter slice. Older ones ignore this. */
static void ask_for_short_slices(void)
{
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t niceness;
        uint32_t priority;
        uint64_t slice_ns, deadline_ns, period_ns;
    } wish = {.size = sizeof wish, .niceness = getpriority(PRIO_PROCESS, gettid()), .slice_ns = SLICE_NS};
    syscall(SYS_sched_setattr, 0, &wish, 0);
}

/* Tells the threads apart by the names that Open vSwitch gives them. */
static enum role own_role(void)
{
    static __thread enum role role;
    if (role != UNKNOWN)
        return role;
    char name[16] = "";
    prctl(PR_GET_NAME, name);
    role = !strncmp(name, "pmd", 3) ? FORWARDING : !strncmp(name, "revalidator", 11) ? REVALIDATING : OTHER;
    role = gettid() == getpid() ? MAIN : role;
    if (role == FORWARDING)
        ask_for_short_slices();
    if (page && (role == REVALIDATING || role == MAIN))
        own_part = watch_this_thread(page, page->parts[FIRST_TRUNK_PART + daemon_number].name, false, now_ns());
    return role;
}

bool is_main_loop(void)
{
    return own_role() == MAIN;
}

/* After each change of a rule, the main loop waits until every thread has let go of the old tables
 * ("RCU"). The forwarding thread does so after 10 ms, or after 1,024 looks at its trunk. Taking those
 * looks at once brings the rule into effect without that delay. */
static void hurry_forwarding_thread(void)
{
    struct doorbell *bell = &page->doorbells[daemon_number];
    STORE(looks_without_sleep, LOOKS_UNTIL_RCU);
    __atomic_add_fetch(&bell->rings, 1, __ATOMIC_SEQ_CST);
    syscall(SYS_futex, &bell->rings, FUTEX_WAKE, 1);
}

/* Call it when the thread has ended a pass of its loop, in which it has read all that had come.
 *
 * The revalidator has then done the work that it had when the pass began. The main loop needs two
 * passes for a rule: one to read it, and one to hand it to the revalidator. */
void report_progress(void)
{
    if (own_part)
        STORE(own_part->reported_ns, own_role() == MAIN ? pass_before_began_ns : pass_began_ns);
}

/* Call it before a poll() of this many files. Returns how long that should wait at most, in ns.
 * Negative is for ever. */
int64_t before_poll(int files, int timeout_ms)
{
    if (own_role() == MAIN && files <= FILES_OF_AN_RCU_WAIT && has_doorbell && timeout_ms)
        hurry_forwarding_thread();
    int64_t timeout_ns = timeout_ms * 1000000LL, period_ns = page ? LOAD(page->refresh_period_ns) : 0;
    if (own_role() != REVALIDATING || !period_ns || timeout_ms <= 0)
        return timeout_ns;
    /* If a refresh fell due while the revalidator was in a round, that round has served for it. */
    int64_t since_ns = now_ns() - page->refresh_ns;
    int64_t until_ns = since_ns < 0 ? -since_ns : period_ns - since_ns % period_ns;
    if (own_part) /* the round must be over before the poll comes */
        own_part->is_urgent = until_ns < timeout_ns;
    return until_ns < timeout_ns ? until_ns : timeout_ns;
}

/* Call it after that poll(), with its result. A round that new rules have caused is not urgent. */
void after_poll(int files, int ready)
{
    if (!own_part)
        return;
    if (ready)
        own_part->is_urgent = false;
    if (files > FILES_OF_AN_RCU_WAIT) {
        pass_before_began_ns = pass_began_ns;
        pass_began_ns = now_ns();
    }
}

/* The forwarding thread sleeps only after it has emptied its trunk. It must not follow a waiting
 * clock, because the clock may be waiting for it. */
int nanosleep(const struct timespec *span, struct timespec *rest)
{
    static __thread uint32_t heard;
    if (own_role() != FORWARDING) {
        int error = clock_nanosleep(CLOCK_MONOTONIC, 0, span, rest);
        return error ? (errno = error, -1) : 0;
    }
    if (!has_doorbell)
        return syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, span, rest);
    if (LOAD(looks_without_sleep) > 0) {
        __atomic_sub_fetch(&looks_without_sleep, 1, __ATOMIC_RELAXED);
        return 0;
    }
    struct doorbell *bell = &page->doorbells[daemon_number];
    bell->slept_at_ns = now_ns();
    __atomic_store_n(&bell->is_asleep, true, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&bell->rings, __ATOMIC_SEQ_CST) == heard)
        syscall(SYS_futex, &bell->rings, FUTEX_WAIT, heard, &(struct timespec){0, LONGEST_SLEEP_NS});
    STORE(bell->is_asleep, false);
    heard = LOAD(bell->rings);
    return 0;
}
