/* What becomes of a frame that a satellite's switch has sent out. An ISL is an inter-satellite link. */
#include <stdlib.h>
#include <string.h>

#include "engine.h"

/* A switch reports a drop or a table miss by sending the frame to the shaper with a special source
 * MAC address: this prefix, then an `enum report` as the last byte. The rules that do so are in
 * ryu_apps/runtime/pipeline.py. */
static const uint8_t REPORT_PREFIX[] = {6, 0, 0, 0, 0};
enum report { NO_REPORT, REPORT_NO_ROUTE, REPORT_HOP_LIMIT, REPORT_TABLE_MISS };

/* Each link's `peer`, close together, since every hop of every frame walks along its whole path. */
static int32_t *peers;

void satellites_start(void)
{
    int ports = shared.header->satellites * PORTS;
    if (!(peers = realloc(peers, ports * sizeof *peers)))
        die("out of memory");
    for (int id = 0; id < ports; id++)
        peers[id] = shared.links[id].peer;
}

/* Whether the path in the trailer already includes link `id`, which means a routing loop. */
static bool has_crossed(const struct trailer *trailer, int id)
{
    int64_t satellite = trailer->first_satellite;
    for (int hop = 0; hop < trailer->hops && hop < PATH_HOPS; hop++) {
        int64_t link = satellite * PORTS + (trailer->path[hop / 4] >> hop % 4 * 2 & 3);
        if (link == id)
            return true;
        if (peers[link] < 0) /* an app sent the frame out at another switch */
            return false;
        satellite = peers[link] / PORTS;
    }
    return false;
}

/* Records the hop in the trailer, and sends the frame on to the switch at the far end of the
 * ISL. */
void leave_isl(struct frame *frame, int id)
{
    struct link *link = &shared.links[id];
    struct trailer *trailer = &frame->trailer;
    if (trailer->counted && !trailer->looped && has_crossed(trailer, id)) {
        trailer->looped = true;
        shared.header->loops++;
    }
    trailer->is_local = false;
    if (trailer->hops < PATH_HOPS)
        trailer->path[trailer->hops / 4] |= id % PORTS << trailer->hops % 4 * 2;
    trailer->hops += trailer->hops < UINT8_MAX;
    shared.header->hops += trailer->counted;
    int64_t delay_ns = link->delay_ns; /* Python may change it at any moment */
    if (delay_ns < link->last_delay_ns)
        link->exit_floor_ns = link->last_exit_ns;
    link->last_delay_ns = delay_ns;
    struct wire wire = {delay_ns, link->loss, link->exit_floor_ns, &link->last_exit_ns};
    propagate(frame, wire, TO_SWITCH, link->peer);
}

/* Handles a frame that a switch sent out on link `id`: counts a report, or queues the frame. */
void from_switch(struct frame *frame, int id)
{
    enum report report = memcmp(frame->data + 6, REPORT_PREFIX, 5) ? NO_REPORT : frame->data[11];
    int local_satellite = id - shared.header->satellites * PORTS;
    shared.links[id].offered++;
    if (local_satellite >= 0) { /* The local port is the ground port for the frames it brought. */
        if (frame->trailer.is_local && frame->trailer.first_satellite == local_satellite)
            enter_downlink(frame, local_satellite);
        else
            frame_free(frame);
    } else if (report == REPORT_TABLE_MISS) { /* a copy; the controller gets the packet itself */
        shared.links[id].table_misses += frame->trailer.counted;
        shared.header->table_misses += frame->trailer.counted;
        frame_free(frame);
    } else if (report == REPORT_NO_ROUTE || report == REPORT_HOP_LIMIT) {
        drop(frame, report == REPORT_NO_ROUTE ? NO_ROUTE : HOP_LIMIT);
    } else if (id % PORTS == GROUND_COLUMN) {
        enter_downlink(frame, id / PORTS);
    } else if (!shared.links[id].up) {
        shared.ports[id].other_drops++;
        drop(frame, LINK_DOWN);
    } else if (frame->trailer.is_announcement && repeats_announcement(frame, id)) {
        frame_free(frame);
    } else if (enqueue(frame, &shared.links[id])) {
        leave_isl(frame, id);
    }
}
