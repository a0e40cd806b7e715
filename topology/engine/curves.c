/* Reads an access link's curves. miniorbit/world/access.py explains them. The curves are in scenario
 * time, and the functions that other files call take and return times of the run's clock. */
#include <math.h>

#include "engine.h"

enum curve { RATE, DELAY, LOSS, TRACED_LOSS, SHARE };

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

static double integral(const struct access_link *link, enum curve curve, double until)
{
    const struct access_point *end = &shared.access_points[link->last[curve]];
    const struct access_point *point = search(link, curve, until, false);
    double rest = fmod(until, end->time_ns), loops = round((until - rest) / end->time_ns);
    return loops * end->area + point->area + (rest - point->time_ns) * point->value;
}

/* Where the integral of a curve reaches this area. */
static double reaches(const struct access_link *link, enum curve curve, double area)
{
    const struct access_point *end = &shared.access_points[link->last[curve]];
    const struct access_point *point = search(link, curve, area, true);
    double rest = fmod(area, end->area), loops = round((area - rest) / end->area);
    return loops * end->time_ns + point->time_ns + (rest - point->area) / point->value;
}

/* The bytes that the link could have sent from time 0 until now. */
static double could_have_sent(const struct access_link *link, int64_t now_ns)
{
    return integral(link, SHARE, integral(link, RATE, scenario_ns(now_ns)));
}

/* What is left of the frame that is being sent. */
double unsent_bytes(const struct access_link *link, int64_t now_ns)
{
    return fmax(link->queued_until - could_have_sent(link, now_ns), 0);
}

/* Begins to send this many bytes. Returns how long that takes. */
int64_t start_sending(struct access_link *link, int64_t bytes, int64_t now_ns)
{
    link->queued_until = fmax(link->queued_until, could_have_sent(link, now_ns)) + bytes;
    double end_ns = reaches(link, RATE, reaches(link, SHARE, link->queued_until));
    /* The end is rounded, since it often falls on a point of a curve. */
    return later(real_span_ns(round(end_ns) - scenario_ns(now_ns)), 0);
}

/* A grant can come every `frame_ns`, and comes at one such chance in eight. A hash of the chance's
 * number decides, as in SplitMix64. */
int64_t next_grant_ns(const struct access_link *link, int64_t now_ns)
{
    if (!link->frame_ns)
        return now_ns;
    for (int64_t chance = ceil(scenario_ns(now_ns) / link->frame_ns);; chance++) {
        uint64_t mixed = (uint64_t)(link->seed + chance) * 0x9e3779b97f4a7c15ULL;
        mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9ULL;
        mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111ebULL;
        if (!(mixed >> 61))
            return now_ns + real_span_ns(chance * link->frame_ns - scenario_ns(now_ns));
    }
}

int64_t delay_at(const struct access_link *link, int64_t now_ns)
{
    return real_span_ns(search(link, DELAY, scenario_ns(now_ns), false)->value);
}

/* The link's loss at this time, as a share of CERTAIN_LOSS. */
int64_t loss_at(const struct access_link *link, int64_t now_ns)
{
    double drawn = search(link, LOSS, scenario_ns(now_ns), false)->value;
    double traced = search(link, TRACED_LOSS, scenario_ns(now_ns), false)->value;
    return (1 - (1 - drawn) * (1 - traced)) * CERTAIN_LOSS;
}
