/* The model of a link: a buffer for each priority, a transmitter and a propagation delay.
 *
 * A frame enters a link at the time when the model says it left the previous link, not when the
 * switch really forwarded it. The machine's own delays therefore neither add up along a path nor
 * bunch frames into a full buffer.
 *
 * An ISL is an inter-satellite link. */
#include <stdlib.h>
#include <string.h>

#include "engine.h"

/* A switch reports a drop or a table miss by sending the frame to the engine with a special source
 * MAC address: this prefix, then an `enum report` as the last byte. The rules that do so are in
 * ryu_apps/runtime/pipeline.py. */
static const uint8_t REPORT_PREFIX[] = {6, 0, 0, 0, 0};
enum report { NO_REPORT, REPORT_NO_ROUTE, REPORT_HOP_LIMIT, REPORT_TABLE_MISS };

/* Counts a drop and frees the frame. If the destination terminal has no satellite, a missing route
 * or a link that is down counts as NO_COVERAGE instead. */
void drop(struct frame *frame, enum cause cause)
{
    int destination = terminal_at(frame->data);
    if ((cause == NO_ROUTE || cause == LINK_DOWN) && destination != NOBODY) {
        const int64_t *beams = shared.terminals[destination].satellite;
        cause = beams[0] == NOBODY && beams[1] == NOBODY ? NO_COVERAGE : cause;
    }
    shared.header->drops[cause] += frame->trailer.counted;
    frame_free(frame);
}

/* Adds the propagation delay, schedules `next_step` at the far end, and returns the arrival time.
 * The frame arrives no earlier than `floor_ns`, so that a falling delay does not reorder frames. A
 * frame that was overtaken while at a controller is exempt: it is out of order anyway. */
int64_t propagate(struct frame *frame, int64_t delay_ns, int64_t floor_ns,
                  enum next_step next_step, int target)
{
    struct trailer *trailer = &frame->trailer;
    trailer->propagation_ns += delay_ns;
    trailer->due_ns += delay_ns;
    if (!(frame->overtaken && trailer->detoured))
        trailer->due_ns = later(trailer->due_ns, floor_ns);
    frame->next_step = next_step;
    frame->target = target;
    event_add(frame);
    return trailer->due_ns;
}

/* Whether a frame is lost at random. `loss` is a share of CERTAIN_LOSS. The numbers come from a
 * linear congruential generator (Knuth's MMIX), which Python seeds. */
bool is_lost(int64_t loss)
{
    if (!loss)
        return false;
    uint64_t state = shared.header->random * 6364136223846793005ULL + 1442695040888963407ULL;
    shared.header->random = state;
    return (int64_t)(state >> 32) < loss;
}

/* Each link's `peer`, close together, since every hop of every frame walks along its whole path. */
static int32_t *peers;

void links_start(void)
{
    int ports = shared.header->satellites * PORTS;
    if (!(peers = realloc(peers, ports * sizeof *peers)))
        die("out of memory");
    for (int id = 0; id < ports; id++)
        peers[id] = shared.links[id].peer;
    ledgers_start(ports + shared.header->satellites);
}

/* Asks the processor to fetch the link's state, which a frame will soon need. */
void prefetch_link(int id)
{
    for (size_t at = 0; at < sizeof(struct link); at += 64)
        __builtin_prefetch((const char *)&shared.links[id] + at, 1);
    prefetch_ledger(id);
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
static void leave_isl(struct frame *frame, int id)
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
    int64_t exit_ns = propagate(frame, delay_ns, link->exit_floor_ns, TO_SWITCH, link->peer);
    link->last_exit_ns = later(link->last_exit_ns, exit_ns);
}

static int header_bytes(const struct frame *frame)
{
    return ETHERNET_BYTES + (frame->data[12] == 0x81 && frame->data[13] == 0x00) * TAG_BYTES;
}

/* Rates count layer 3 bytes, so that 1,500-byte packets take the time that the scenario says. */
int64_t bytes_of(const struct frame *frame)
{
    return later(frame->length - header_bytes(frame), 1);
}

/* Transmits the frame behind all frames that entered the link by `turn_ns`, and adds its queueing
 * and transmission times. The uplinks' ids come after the ids of all satellite ports. */
static void transmit(struct frame *frame, int id, int64_t turn_ns)
{
    struct link *link = &shared.links[id];
    struct trailer *trailer = &frame->trailer;
    int64_t wait_ns = later(ledger_free_ns(id, turn_ns) - trailer->due_ns, 0);
    int64_t sending_ns = bytes_of(frame) * link->ps_per_byte / 1000;
    link->busy_until_ns = ledger_add(id, turn_ns, sending_ns);
    trailer->due_ns += wait_ns + sending_ns;
    trailer->queueing_ns += wait_ns;
    trailer->transmission_ns += sending_ns;
    link->packets++;
    link->bytes += bytes_of(frame);
    if (id >= shared.header->satellites * PORTS)
        leave_uplink(frame, id - shared.header->satellites * PORTS);
    else if (id % PORTS == GROUND_COLUMN)
        leave_downlink(frame, id / PORTS);
    else if (is_lost(link->loss))
        drop(frame, RANDOM_LOSS);
    else
        leave_isl(frame, id);
}

static int priority_of(const struct frame *frame)
{
    int tos = frame->data[header_bytes(frame) + 1] & 0xfc;
    return !frame->trailer.counted || tos == TOS_FIRST ? 0 : tos == TOS_SECOND ? 1 : 2;
}

static void wake_when_free(struct frame *timer, int id)
{
    timer->trailer = (struct trailer){.due_ns = shared.links[id].busy_until_ns};
    timer->next_step = LINK_FREE;
    timer->target = id;
    event_add(timer);
}

/* Puts a frame into a link's buffer, or drops it with cause `if_full` if there is no room.
 *
 * Without priority queues, a frame's departure time is known as soon as it arrives, so it is
 * transmitted at once and never kept in a list. With them, a frame that finds the link busy waits
 * for serve_next(). So it does on a link whose rate may change while the frame waits. */
void enqueue(struct frame *frame, int id, enum cause if_full)
{
    struct link *link = &shared.links[id];
    int priority = shared.header->priority_queues ? priority_of(frame) : 0;
    bool uses_lists = shared.header->priority_queues || link->is_shaped;
    int64_t entry_ns = frame->trailer.due_ns, free_ns = link->busy_until_ns;
    /* A late frame is backdated to its true place in the queue: see ledger.c. With priority queues,
     * that could put it ahead of a waiting frame of its own flow, so it is done only for a frame
     * that has been to a controller, and only when no frame waits. */
    bool may_backdate = !uses_lists || (frame->trailer.detoured && !link->waiting);
    frame->overtaken = entry_ns < link->last_entry_ns && may_backdate;
    if (frame->overtaken) {
        entry_ns = later(entry_ns, ledger_earliest_ns(id));
        free_ns = ledger_free_ns(id, entry_ns);
    } else {
        entry_ns = link->last_entry_ns = later(entry_ns, link->last_entry_ns);
    }
    /* Count a frame that cannot have its true place in the queue, since the machine's lateness then
     * changes the results. With priority queues this happens to any frame that is a little late, so
     * lateness within the flow control window is not counted. */
    int64_t lost_ns = entry_ns - frame->trailer.due_ns;
    if (lost_ns > (frame->overtaken ? 0 : shared.header->window_ns) && frame->trailer.counted &&
        !frame->trailer.missed_turn) {
        frame->trailer.missed_turn = true;
        shared.header->missed_turns++;
    }
    frame->trailer.due_ns = entry_ns;
    int64_t backlog_ns = link->backlog_bytes[priority] * link->ps_per_byte / 1000;
    if (free_ns - entry_ns + backlog_ns > link->buffer_ns) {
        link->drops++;
        drop(frame, if_full);
    } else if (!uses_lists || frame->overtaken || (free_ns <= entry_ns && !link->waiting)) {
        transmit(frame, id, entry_ns);
    } else {
        frame->next = NULL;
        *(link->head[priority] ? &link->tail[priority]->next : &link->head[priority]) = frame;
        link->tail[priority] = frame;
        link->backlog_bytes[priority] += bytes_of(frame);
        shared.header->held += frame->trailer.counted;
        if (!link->waiting++)
            wake_when_free(frame_new(), id);
    }
}

/* Called when a link becomes free. Transmits the first waiting frame of the highest priority. */
void serve_next(struct frame *timer)
{
    int id = timer->target, priority = 0;
    struct link *link = &shared.links[id];
    while (!link->head[priority])
        priority++;
    struct frame *frame = link->head[priority];
    link->head[priority] = frame->next;
    link->backlog_bytes[priority] -= bytes_of(frame);
    shared.header->held -= frame->trailer.counted;
    transmit(frame, id, later(link->busy_until_ns, frame->trailer.due_ns));
    if (--link->waiting)
        wake_when_free(timer, id);
    else
        frame_free(timer);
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
        frame_free(frame);
    } else if (report == REPORT_NO_ROUTE || report == REPORT_HOP_LIMIT) {
        drop(frame, report == REPORT_NO_ROUTE ? NO_ROUTE : HOP_LIMIT);
    } else if (id % PORTS == GROUND_COLUMN) {
        enter_downlink(frame, id / PORTS);
    } else if (shared.links[id].up) {
        enqueue(frame, id, ISL_BUFFER);
    } else {
        drop(frame, LINK_DOWN);
    }
}
