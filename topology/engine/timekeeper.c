/* Keeps the run's clock: moves its limit on as the parts of the run do their work.
 *
 * Each part has a time up to which its work is done, and the clock may run only a little further:
 * its "patience". So no part is ever later than that, however slow or busy the machine is. If the
 * shaper itself stalls, the limit stays where it is, and the clock waits for the shaper too.
 * A steady clock never waits, and this file then only notes the longest stall. */
#include <string.h>

#include "engine.h"

enum { OVERSLEPT_NS = 20000000, TCP_PAUSE_NS = 1000000000 };

static int64_t last_tcp_ns = -NEVER / 2;
static bool is_standing;

void timekeeper_start(void)
{
    struct clock_page *page = map_clock_page();
    run_clock = page ? page : run_clock;
}

void note_tcp(int64_t now_ns)
{
    last_tcp_ns = now_ns;
}

bool tcp_is_sending(int64_t now_ns)
{
    return now_ns - last_tcp_ns < TCP_PAUSE_NS;
}

/* Whether the clock had reached its limit, and the limit could not move, at the last keep_time(). */
bool clock_is_standing(void)
{
    return is_standing;
}

/* How long the clock has waited since it showed `then_ns`. */
int64_t waited_since_ns(int64_t then_ns)
{
    int64_t high = run_clock->waits_made, low = later(high - REMEMBERED_WAITS, 0);
    if (!high || run_clock->waits[(high - 1) % REMEMBERED_WAITS].at_ns < then_ns)
        return 0;
    while (low < high) { /* finds the first wait that is not before `then_ns` */
        int64_t middle = (low + high) / 2;
        if (run_clock->waits[middle % REMEMBERED_WAITS].at_ns < then_ns)
            low = middle + 1;
        else
            high = middle;
    }
    bool is_known = low > later(run_clock->waits_made - REMEMBERED_WAITS, 0);
    return run_clock->offset_ns - (is_known ? run_clock->waits[(low - 1) % REMEMBERED_WAITS].offset_ns : 0);
}

static void note_stall(int64_t at_ns, int64_t length_ns, int part)
{
    if (length_ns > run_clock->stall_ns && !shared.header->closed) {
        run_clock->stall_ns = length_ns;
        run_clock->stall_at_ns = at_ns;
        memcpy(run_clock->stalled_part, run_clock->parts[part].name, PART_NAME_BYTES);
    }
}

/* Adds the time for which the clock has stood at its limit to the offset. */
static void note_wait(int64_t machine_ns, int part)
{
    static int64_t offset_before_ns;
    struct clock_page *page = run_clock;
    int64_t made = page->waits_made, offset_ns = machine_ns - page->limit_ns;
    if (!made || page->waits[(made - 1) % REMEMBERED_WAITS].at_ns != page->limit_ns) {
        offset_before_ns = page->offset_ns;
        made++;
    }
    page->waits[(made - 1) % REMEMBERED_WAITS] = (struct wait){page->limit_ns, offset_ns};
    page->parts[part].waited_ns += offset_ns - page->offset_ns;
    STORE(page->waits_made, made);
    STORE(page->offset_ns, offset_ns);
    note_stall(page->limit_ns, offset_ns - offset_before_ns, part);
}

struct hold {
    int64_t limit_ns;
    int part;
};

static void hold_at(struct hold *hold, int part, int64_t done_ns, int64_t patience_ns)
{
    if (done_ns < hold->limit_ns - patience_ns)
        *hold = (struct hold){done_ns + patience_ns, part};
}

/* Moves the limit on. Call it before the shaper sleeps, with the state of the shaper's work. */
void keep_time(struct progress progress)
{
    struct clock_page *page = run_clock;
    int64_t machine_ns = clock_ns(CLOCK_MONOTONIC), now_ns = machine_ns - page->offset_ns;
    bool may_wait = LOAD(page->may_wait);
    bool overslept = page->heartbeat_ns && machine_ns - page->heartbeat_ns > OVERSLEPT_NS;
    if (may_wait && now_ns > page->limit_ns) {
        note_wait(machine_ns, overslept ? ENGINE_PART : page->holder);
        now_ns = page->limit_ns;
    } else if (!may_wait && overslept && shared.header->start_ns) {
        note_stall(page->heartbeat_ns, machine_ns - page->heartbeat_ns, ENGINE_PART);
    }
    page->heartbeat_ns = machine_ns;

    int64_t margin_ns = tcp_is_sending(now_ns) ? page->tcp_margin_ns : 0;
    int64_t frame_ns = page->frame_patience_ns + margin_ns + 2 * progress.extra_nap_ns;
    /* A limit never goes back, so it must not pass the time at which a new frame could be urgent. */
    int64_t lease_ns = shared.header->has_onboard_hosts && may_wait && !margin_ns ? 0 : LEASE_NS;
    struct hold hold = {now_ns + later(lease_ns, frame_ns - margin_ns), ENGINE_PART};
    hold_at(&hold, FIRST_TRUNK_PART + progress.trunk, progress.at_switches_ns, frame_ns);
    if (!may_wait) {
        if (shared.header->start_ns && !overslept)
            note_stall(hold.limit_ns, now_ns - hold.limit_ns, hold.part);
        page->holder = hold.part;
        page->held_at_ns = hold.limit_ns;
        return;
    }
    hold_at(&hold, ENGINE_PART, progress.next_event_ns, frame_ns);
    hold_at(&hold, ENGINE_PART, progress.next_delivery_ns, DELIVERY_PATIENCE_NS + margin_ns);
    int urgent_part = progress.urgent_trunk == NOBODY ? ENGINE_PART : FIRST_TRUNK_PART + progress.urgent_trunk;
    hold_at(&hold, urgent_part, progress.urgent_ns, DELIVERY_PATIENCE_NS + margin_ns);
    for (int part = ORBITS_PART; part <= SCHEDULE_PART; part++)
        hold_at(&hold, part, LOAD(page->parts[part].done_ns), page->urgent_patience_ns + margin_ns);
    if (progress.slowest_thread != NOBODY)
        hold_at(&hold, progress.slowest_thread, allowed_by(progress.slowest_thread), margin_ns);
    page->holder = hold.part;
    page->held_at_ns = hold.limit_ns;
    /* Others may have read the clock up to the old limit, so the limit never goes back. */
    STORE(page->limit_ns, later(hold.limit_ns, page->limit_ns == NEVER ? now_ns + LEASE_NS : page->limit_ns));
    is_standing = page->limit_ns <= now_ns;
}
