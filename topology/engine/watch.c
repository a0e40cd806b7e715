/* Finds out which of the run's threads have work: the control proxy, the controllers, Open
 * vSwitch's main loops and revalidators, the routing daemons, and the scenario's iperf3 and ping.
 *
 * A thread that is asleep has done all that it was given, since the kernel wakes a thread as soon
 * as anyone sends it a message or its timer ends. So the shaper asks the kernel for each thread's
 * state. That also notices a thread that waits for a processor, or has been stopped.
 *
 * Open vSwitch's threads can be busy for long without being late, when rules come in a stream. So
 * they also report how far they have got: see switches/switch_threads.c. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "engine.h"

/* While nothing else on the machine runs, a thread is looked at only this often. */
enum { QUIET_LOOK_NS = 50000000, FEWEST_LOOKS = 8 };
enum { CONGESTION_NS = 200000000 };
enum { DETOUR_NS = 500000000, DETOUR_PATIENCE_NS = 1000000, PACKETS_PER_RARE_DETOUR = 200 };

static struct watched {
    int64_t thread, looked_ns;
    int64_t stirs; /* its router's count when the thread was last seen asleep */
    int file;
} watched[MAX_PARTS];
static bool is_congested, has_detour, has_tcp;

/* Whether the shaper is the only thread on the machine that wants a processor. One question then
 * answers for all threads, except for stopped ones. */
static bool machine_is_quiet(void)
{
    static int file;
    char text[64] = "";
    if (!file)
        file = open("/proc/loadavg", O_RDONLY);
    return pread(file, text, sizeof text - 1, 0) > 0 && strstr(text, " 1/");
}

/* The letter that `ps` shows for the thread's state. X means that the thread has ended. */
static char state_of(struct watched *seen, int64_t thread)
{
    char text[64] = "";
    if (seen->thread != thread) {
        snprintf(text, sizeof text, "/proc/%ld/task/%ld/stat", (long)thread, (long)thread);
        if ((seen->file = open(text, O_RDONLY)) < 0 && errno != ENOENT && errno != ESRCH)
            die("cannot watch a thread");
        seen->thread = thread;
    }
    const char *name_end = pread(seen->file, text, sizeof text - 1, 0) > 0 ? strrchr(text, ')') : NULL;
    return name_end && name_end[2] != 'Z' ? name_end[2] : 'X';
}

static int64_t patience_with(const struct part *part)
{
    if (has_detour)
        return DETOUR_PATIENCE_NS * shared.header->slowdown;
    if (is_congested)
        return run_clock->congested_patience_ns;
    return part->is_urgent ? run_clock->urgent_patience_ns : run_clock->control_patience_ns;
}

/* While a link overflows, each millisecond by which a new route is late costs packets. */
static void note_congestion(int64_t now_ns)
{
    static int64_t drops, until_ns;
    int64_t overflows = shared.header->drops[ISL_BUFFER] + shared.header->drops[FLOW_SETUP];
    if (drops != overflows)
        until_ns = now_ns + CONGESTION_NS * shared.header->slowdown;
    drops = overflows;
    is_congested = now_ns < until_ns;
}

/* A packet that misses a switch's tables makes a detour through the daemon, the control proxy and a
 * controller, and comes back late by the sum of their delays. Little patience keeps that sum small,
 * but slows the run. So it is spared where too few packets make a detour to affect a percentile. */
static void note_detours(int64_t now_ns)
{
    static int64_t misses, until_ns;
    const struct header *header = shared.header;
    if (misses != header->table_misses && header->table_misses * PACKETS_PER_RARE_DETOUR > header->sent)
        until_ns = now_ns + DETOUR_NS * header->slowdown;
    misses = header->table_misses;
    has_detour = now_ns < until_ns;
}

/* How far a watched thread lets the clock run. */
int64_t allowed_by(int number)
{
    const struct part *part = &run_clock->parts[number];
    int64_t margin_ns = has_tcp && part->is_controller ? run_clock->controllers_tcp_margin_ns : 0;
    return part->done_ns + patience_with(part) + margin_ns;
}

static void look_at(int number, int64_t thread, int64_t now_ns)
{
    struct part *part = &run_clock->parts[number];
    int64_t stirs = part->router ? LOAD(run_clock->stirs[part->router - 1]) : 0;
    char state = state_of(&watched[number], thread);
    part->done_ns = later(part->done_ns, LOAD(part->reported_ns));
    part->is_stuck = state != 'S' && state != 'R';
    if (state == 'S') {
        part->done_ns = watched[number].looked_ns = now_ns;
        watched[number].stirs = stirs;
    } else if (state == 'X') {
        close(watched[number].file);
        watched[number].thread = NO_THREAD;
        STORE(part->thread, NO_THREAD);
    }
}

/* Whether this is a routing daemon's thread, and nothing has stirred in its router since the thread
 * was seen asleep. There may be thousands of such threads, too many to ask the kernel about each. */
static bool router_rests(int number)
{
    int64_t router = run_clock->parts[number].router;
    return router && watched[number].stirs == LOAD(run_clock->stirs[router - 1]);
}

/* Brings the `done_ns` of the watched threads up to date, and returns the one that holds the clock
 * back most, or NOBODY. Looking takes microseconds, so the threads take turns, and a thread is left
 * alone until half of the clock's patience with it has passed. */
int slowest_thread(int64_t now_ns, bool clock_stands, bool tcp_is_sending)
{
    static int turn;
    int count = LOAD(run_clock->parts_used) - FIRST_THREAD_PART, slowest = NOBODY;
    int holder = run_clock->holder;
    has_tcp = tcp_is_sending;
    note_congestion(now_ns);
    note_detours(now_ns);
    if (clock_stands && holder >= FIRST_THREAD_PART && run_clock->parts[holder].thread > NO_THREAD) {
        look_at(holder, run_clock->parts[holder].thread, now_ns);
        if (run_clock->parts[holder].thread && run_clock->parts[holder].done_ns < now_ns)
            return holder; /* the clock stands whatever the others do */
    }
    int looks_left = FEWEST_LOOKS + count / 4, first = turn;
    bool is_quiet = count > 0 && machine_is_quiet();
    for (int i = 0; i < count; i++) {
        int number = FIRST_THREAD_PART + (first + i) % count;
        struct part *part = &run_clock->parts[number];
        int64_t thread = LOAD(part->thread);
        if (thread <= NO_THREAD)
            continue;
        part->done_ns = later(part->done_ns, LOAD(part->reported_ns));
        bool is_due = now_ns - watched[number].looked_ns >= QUIET_LOOK_NS || part->is_stuck;
        bool is_vouched_for = is_quiet && !part->is_program; /* a stopped iperf3 would send a burst */
        if ((is_vouched_for && !is_due) || router_rests(number)) {
            part->done_ns = now_ns;
        } else if (looks_left && (is_vouched_for || now_ns - part->done_ns >= patience_with(part) / 2)) {
            look_at(number, thread, now_ns);
            if (!--looks_left)
                turn = (first + i + 1) % count;
        }
        if (part->thread == thread && (slowest == NOBODY || allowed_by(number) < allowed_by(slowest)))
            slowest = number;
    }
    return slowest;
}
