/* Access links, whose rate, delay and loss follow curves. miniorbit/world/access.py explains the
 * model. The curves are in scenario time, and so are all times here that are not a frame's. */
#include <math.h>

#include "engine.h"

enum curve { RATE, DELAY, LOSS };

static double scenario_ns(int64_t real_ns)
{
    int64_t start_ns = shared.header->start_ns;
    return start_ns ? later(real_ns - start_ns, 0) / shared.header->exact_slowdown : 0;
}

static int64_t real_span_ns(double span_ns)
{
    return span_ns * shared.header->exact_slowdown;
}

/* The last point of a curve that is not beyond this time, or with `by_area`, this integral. */
static const struct access_point *search(const struct access_link *link, enum curve curve,
                                         double value, bool by_area)
{
    const struct access_point *low = &shared.access_points[link->first[curve]];
    const struct access_point *high = &shared.access_points[link->last[curve]];
    value = fmod(value, by_area ? high->area : high->time_ns);
    while (high - low > 1) {
        const struct access_point *middle = low + (high - low) / 2;
        *((by_area ? middle->area : middle->time_ns) <= value ? &low : &high) = middle;
    }
    return low;
}

/* How much the link could have sent from time 0 until this time. */
static double bytes_until(const struct access_link *link, double time_ns)
{
    const struct access_point *end = &shared.access_points[link->last[RATE]];
    const struct access_point *point = search(link, RATE, time_ns, false);
    double rest_ns = fmod(time_ns, end->time_ns), loops = round((time_ns - rest_ns) / end->time_ns);
    return loops * end->area + point->area + (rest_ns - point->time_ns) * point->value;
}

/* The reverse of bytes_until(). */
static double time_for(const struct access_link *link, double bytes)
{
    const struct access_point *end = &shared.access_points[link->last[RATE]];
    const struct access_point *point = search(link, RATE, bytes, true);
    double rest = fmod(bytes, end->area), loops = round((bytes - rest) / end->area);
    return loops * end->time_ns + point->time_ns + (rest - point->area) / point->value;
}

/* One frame in eight is a grant. A hash of the frame's number decides, as in SplitMix64. */
static double next_grant_ns(const struct access_link *link, double time_ns)
{
    for (int64_t frame = ceil(time_ns / link->frame_ns);; frame++) {
        uint64_t mixed = (uint64_t)(link->seed + frame) * 0x9e3779b97f4a7c15ULL;
        mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9ULL;
        mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111ebULL;
        if (!(mixed >> 61))
            return frame * link->frame_ns;
    }
}

/* Moves a frame's due time on to when it leaves the terminal's access link, if the terminal has one.
 * Returns false if the frame was dropped. */
bool cross_access_link(struct frame *frame, int terminal, enum direction way)
{
    if (shared.terminals[terminal].access_link == NOBODY || !frame->trailer.counted)
        return true;
    struct access_link *link = &shared.access_links[shared.terminals[terminal].access_link + way];
    double now_ns = scenario_ns(frame->trailer.due_ns), sent = bytes_until(link, now_ns);
    bool lost = is_lost(search(link, LOSS, now_ns, false)->value * CERTAIN_LOSS);
    if (lost || link->queued_until - sent > link->buffer_bytes) {
        drop(frame, lost ? RANDOM_LOSS : way == UP ? UPLINK : DOWNLINK);
        return false;
    }
    link->queued_until = fmax(link->queued_until, sent) + bytes_of(frame);
    double exit_ns = fmax(time_for(link, link->queued_until), now_ns);
    if (link->frame_ns)
        exit_ns = next_grant_ns(link, exit_ns);
    if (!link->replaces_delay)
        exit_ns += search(link, DELAY, exit_ns, false)->value;
    /* The small step keeps frames in order when their times are rounded. */
    link->last_exit_ns = fmax(exit_ns, link->last_exit_ns + 4);
    frame->trailer.queueing_ns += real_span_ns(link->last_exit_ns - now_ns);
    frame->trailer.due_ns += real_span_ns(link->last_exit_ns - now_ns);
    return true;
}

/* Where a trace's delay replaces the path's, holds a frame that has come sooner than that. */
static void make_up_delay(struct trailer *trailer, int terminal, enum direction way)
{
    int64_t row = terminal == NOBODY ? NOBODY : shared.terminals[terminal].access_link;
    if (row == NOBODY || !shared.access_links[row + way].replaces_delay)
        return;
    struct access_link *link = &shared.access_links[row + way];
    double now_ns = scenario_ns(trailer->due_ns);
    double wanted_ns = search(link, DELAY, scenario_ns(trailer->born_ns), false)->value;
    double missing_ns = fmax(wanted_ns - trailer->propagation_ns / shared.header->exact_slowdown, 0);
    link->last_arrival_ns = fmax(now_ns + missing_ns, link->last_arrival_ns + 4);
    trailer->propagation_ns += real_span_ns(link->last_arrival_ns - now_ns);
    trailer->due_ns += real_span_ns(link->last_arrival_ns - now_ns);
}

/* Takes a frame that has crossed the network, in a run that has access links, and delivers it. */
void at_modem(struct frame *frame)
{
    int node = frame->target;
    make_up_delay(&frame->trailer, source_of(frame), UP);
    make_up_delay(&frame->trailer, node, DOWN);
    if (cross_access_link(frame, node, DOWN))
        propagate(frame, 0, 0, delivery_to(frame, node), node);
}
