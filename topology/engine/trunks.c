/* Carries frames between the shaper and the switches. Many satellite ports share a trunk, and a
 * VLAN tag names the port. vhost.c and veth.c are the two kinds of trunk.
 *
 * Flow control: frames pass a trunk in order, so a frame that comes back from the switches
 * acknowledges all frames sent before it. If none comes back, the shaper sends a marker frame,
 * which the fabric bridge echoes. The shaper runs at most `window_ns` ahead of the oldest
 * unacknowledged frame. So a stalled switch makes frames late, but neither loses them nor mixes up
 * their order in a queue. */
#include <string.h>

#include "engine.h"

enum { MAX_UNACKED = RING_SLOTS / 2, MAX_UNACKED_ON_VETH = 512 };
enum { NAPS_BEFORE_MARKER = 2, MARKER_RETRY_NS = 200000000, PROBE_RETRY_NS = 20000000 };

static struct trunk {
    struct sent_frame {
        int64_t serial, due_ns, sent_ns; /* the last is by the machine's clock, as for markers */
        bool is_urgent;
    } unacked[MAX_UNACKED]; /* a ring */
    int first, count, urgent_count;
    int64_t marker_serial, marker_sent_ns;
    bool is_ready; /* something has come back from it */
} trunks[MAX_TRUNKS];
static int64_t serial;
static int64_t oldest_ns = NEVER; /* the due time of the oldest unacknowledged frame */
static int64_t widening_ns;
static int oldest_trunk;
static bool any_trunk_full;
static int most_unacked;

void trunks_start(void)
{
    most_unacked = shared.header->uses_vhost ? MAX_UNACKED : MAX_UNACKED_ON_VETH;
    shared.header->uses_vhost ? vhost_start() : veth_start();
}

/* Appends the trailer, inserts the VLAN tag, and queues the frame until the next flush. */
static void send_on_trunk(struct trunk *trunk, struct frame *frame, int tag)
{
    frame->trailer.serial = ++serial;
    memcpy(frame->data + frame->length, &frame->trailer, sizeof frame->trailer);
    uint8_t *start = (uint8_t *)frame + offsetof(struct frame, data) - TAG_BYTES;
    memmove(start, frame->data, 12);
    put_be(start + 12, 0x81000000 | tag, TAG_BYTES);
    int length = TAG_BYTES + frame->length + sizeof frame->trailer;
    (shared.header->uses_vhost ? vhost_send : veth_send)(trunk - trunks, frame, length);
}

/* Whether flow control lets the shaper run an event that is due at `due_ns`. */
bool window_allows(int64_t due_ns)
{
    return !any_trunk_full && due_ns - shared.header->window_ns - widening_ns <= oldest_ns;
}

/* A longer nap makes a longer batch, which must fit into the window. */
void trunks_widen_window(int64_t by_ns)
{
    widening_ns = by_ns;
}

/* The due time of the oldest frame that the switches still have, or NEVER, and that frame's trunk. */
int64_t oldest_at_switches_ns(int *trunk)
{
    *trunk = oldest_trunk;
    return oldest_ns;
}

/* The same as oldest_at_switches_ns(), for the urgent frames alone. */
int64_t urgent_at_switches_ns(int *number)
{
    int64_t due_ns = NEVER;
    for (const struct trunk *trunk = trunks; trunk < trunks + shared.header->trunks; trunk++) {
        if (!trunk->urgent_count)
            continue;
        int at = trunk->first;
        while (!trunk->unacked[at].is_urgent)
            at = (at + 1) % MAX_UNACKED;
        if (trunk->unacked[at].due_ns < due_ns) {
            due_ns = trunk->unacked[at].due_ns;
            *number = trunk - trunks;
        }
    }
    return due_ns;
}

static void note_unacked(const struct trunk *trunk, int64_t due_ns)
{
    if (due_ns < oldest_ns) {
        oldest_ns = due_ns;
        oldest_trunk = trunk - trunks;
    }
    any_trunk_full |= trunk->count == most_unacked;
}

/* Sends a frame into a switch, at the port whose link id is `link`. */
void to_switch(struct frame *frame, int link)
{
    static int64_t front_ns;
    struct trunk *trunk = &trunks[shared.links[link].trunk];
    front_ns = later(front_ns, frame->trailer.due_ns);
    /* A frame that has been to a controller may be far behind its time, and must not hold back the
     * window. So it counts as due with the latest frame sent so far. See ledger.c. */
    int64_t due_ns = frame->trailer.detoured ? front_ns : frame->trailer.due_ns;
    bool urgent = is_urgent(frame, link);
    trunk->urgent_count += urgent;
    send_on_trunk(trunk, frame, link % TAGS / VLANS_USED << 13 | (link % VLANS_USED + 1));
    trunk->unacked[(trunk->first + trunk->count++) % MAX_UNACKED] =
        (struct sent_frame){serial, due_ns, 0, urgent};
    note_unacked(trunk, due_ns);
}

/* Whether the oldest frame, or the marker sent after it, has gone unacknowledged for too long.
 * At the start, markers also find out when the trunk has come up. */
static bool needs_marker(const struct trunk *trunk, int64_t now_ns)
{
    const struct sent_frame *oldest = &trunk->unacked[trunk->first];
    if (!trunk->is_ready)
        return now_ns - trunk->marker_sent_ns > PROBE_RETRY_NS;
    if (!trunk->count)
        return false;
    if (trunk->marker_serial > oldest->serial)
        return now_ns - trunk->marker_sent_ns > MARKER_RETRY_NS;
    /* If the switch has dropped that frame, a waiting clock would soon wait for nothing. */
    return now_ns - oldest->sent_ns >= (run_clock->may_wait ? 1 : NAPS_BEFORE_MARKER) * shared.header->nap_ns;
}

static void send_marker(struct trunk *trunk, int64_t now_ns)
{
    struct frame *marker = frame_new();
    memcpy(marker->data, (uint8_t[]){2, 0, 0, 0, 0, 0, 6, 0, 0, 0, 0, 0, 0x88, 0xb5}, 14);
    marker->length = ETHERNET_BYTES;
    marker->trailer = (struct trailer){.magic = TRAILER_MAGIC};
    send_on_trunk(trunk, marker, MARKER_VLAN);
    trunk->marker_serial = serial;
    trunk->marker_sent_ns = now_ns;
}

/* Sends the queued frames, and a marker on each trunk that needs it. */
void trunks_flush(void)
{
    int64_t now_ns = clock_ns(CLOCK_MONOTONIC);
    for (struct trunk *trunk = trunks; trunk < trunks + shared.header->trunks; trunk++) {
        for (int i = trunk->count; i-- && !trunk->unacked[(trunk->first + i) % MAX_UNACKED].sent_ns;)
            trunk->unacked[(trunk->first + i) % MAX_UNACKED].sent_ns = now_ns;
        if (needs_marker(trunk, now_ns))
            send_marker(trunk, now_ns);
        if (shared.header->uses_vhost)
            vhost_flush(trunk - trunks, trunk->count);
    }
    veth_flush();
}

/* Marks a trunk's frames up to this serial number as having passed the switches. */
static void acknowledge(struct trunk *acked, int64_t up_to_serial)
{
    for (; acked->count && acked->unacked[acked->first].serial <= up_to_serial; acked->count--) {
        acked->urgent_count -= acked->unacked[acked->first].is_urgent;
        acked->first = (acked->first + 1) % MAX_UNACKED;
    }
    shared.header->trunks_ready += !acked->is_ready;
    acked->is_ready = true;
}

/* Moves the window on. Call it after frames have come back. */
void trunks_update_window(void)
{
    oldest_ns = NEVER;
    any_trunk_full = false;
    for (struct trunk *trunk = trunks; trunk < trunks + shared.header->trunks; trunk++)
        if (trunk->count)
            note_unacked(trunk, trunk->unacked[trunk->first].due_ns);
}

/* Takes a frame that a switch sent out over trunk `number`, and schedules it for the link that its
 * VLAN tag names. The frame had left the switch by `switched_ns`. */
void from_trunk(struct frame *frame, int number, int tag, int64_t now_ns, int64_t switched_ns)
{
    int vlan = tag & 0xfff, link = (tag >> 13) * VLANS_USED + vlan - 1;
    int rest = frame->length - (int)sizeof frame->trailer;
    if (rest >= ETHERNET_BYTES)
        memcpy(&frame->trailer, frame->data + rest, sizeof frame->trailer);
    if (rest >= ETHERNET_BYTES && frame->trailer.magic == TRAILER_MAGIC) {
        acknowledge(&trunks[number], frame->trailer.serial);
        frame->length = rest;
        /* A controller may return a trailer with a wrong time. Never use a time in the future. */
        int64_t due_ns = frame->trailer.due_ns;
        if (!shared.header->keeps_time || due_ns <= 0 || due_ns > now_ns)
            frame->trailer.due_ns = now_ns;
    } else { /* a controller made this frame */
        shared.header->broadcasts += frame->data[0] & 1;
        frame->trailer = (struct trailer){
            .born_ns = now_ns, .due_ns = now_ns, .burst = NOBODY, .magic = TRAILER_MAGIC};
    }
    int links = shared.header->satellites * (PORTS + 1);
    while (link >= 0 && link + TAGS < links && shared.links[link].trunk != number)
        link += TAGS;
    if (!vlan || vlan > VLANS_USED || link >= links ||
        frame->length + sizeof frame->trailer > FRAME_BYTES) {
        frame_free(frame);
        return;
    }
    /* OVS sorts each batch by flow. The event queue puts the frames back in order of time. */
    frame->switched_ns = switched_ns;
    prefetch_link(link);
    schedule_step(frame, FROM_SWITCH, link);
}
