/* The model of a link: a buffer for each priority, a transmitter and a delay.
 *
 * A frame enters a link at the time the model says it left the one before, not at the time the
 * switch got round to it. The machine's own delays therefore neither add up along a path nor
 * bunch frames into a full buffer. */
#include <string.h>

#include "engine.h"

/* A switch tells the engine what became of a frame by handing it over with a source address of
 * this prefix and one of these endings: see ryu_apps/pipeline.py. */
static const uint8_t NOTE_PREFIX[] = {6, 0, 0, 0, 0};
enum note { NO_NOTE, NOTE_NO_ROUTE, NOTE_HOP_LIMIT, NOTE_TABLE_MISS };

/* A packet that is lost for want of a way to a terminal with no satellite had no coverage. */
static void drop(struct frame *frame, enum cause cause)
{
    int destination = terminal_at(frame->data);
    if ((cause == NO_ROUTE || cause == LINK_DOWN) && destination != NOBODY) {
        const int64_t *beams = shared.terminals[destination].satellite;
        cause = beams[0] == NOBODY && beams[1] == NOBODY ? NO_COVERAGE : cause;
    }
    shared.header->drops[cause] += frame->trailer.counted;
    frame_free(frame);
}

/* When the delay has just fallen, a frame still stays behind those before it: it arrives no earlier
 * than `floor_ns`. One that a controller has held is out of order anyway. Returns its arrival. */
static int64_t propagate(struct frame *frame, int64_t delay_ns, int64_t floor_ns,
                         enum errand errand, int target)
{
    struct trailer *trailer = &frame->trailer;
    trailer->propagation_ns += delay_ns;
    trailer->due_ns += delay_ns;
    if (!(frame->overtaken && trailer->detoured))
        trailer->due_ns = later(trailer->due_ns, floor_ns);
    frame->errand = errand;
    frame->target = target;
    agenda_add(frame);
    return trailer->due_ns;
}

static void along_beam(struct frame *frame, int64_t delay_ns, int64_t *last_exit_ns,
                       enum errand errand, int target)
{
    *last_exit_ns = later(*last_exit_ns, propagate(frame, delay_ns, *last_exit_ns, errand, target));
}

static int beam_towards(const struct terminal *terminal, int satellite)
{
    return terminal->satellite[0] == satellite ? 0 : terminal->satellite[1] == satellite ? 1 : -1;
}

static void beam_down(struct frame *frame, int number, int beam)
{
    struct terminal *terminal = &shared.terminals[number];
    bool for_host = terminal->ifindex && frame->trailer.burst == NOBODY;
    enum errand errand = for_host ? TO_HOST : TO_TERMINAL;
    along_beam(frame, terminal->delay_ns[beam], &terminal->last_down_ns[beam], errand, number);
}

static void broadcast(struct frame *frame, int satellite)
{
    for (int number = 0; number < shared.header->terminals; number++) {
        struct terminal *terminal = &shared.terminals[number];
        int beam = terminal->ifindex ? beam_towards(terminal, satellite) : -1;
        if (beam >= 0 && number != terminal_at(frame->data + 6)) {
            struct frame *copy = frame_new();
            *copy = *frame;
            beam_down(copy, number, beam);
        }
    }
    frame_free(frame);
}

static void leave_downlink(struct frame *frame, int satellite)
{
    int number = terminal_at(frame->data), beam;
    if (frame->data[0] & 1)
        broadcast(frame, satellite);
    else if (number == NOBODY)
        drop(frame, NO_ROUTE);
    else if ((beam = beam_towards(&shared.terminals[number], satellite)) < 0)
        drop(frame, LINK_DOWN);
    else
        beam_down(frame, number, beam);
}

static void leave_uplink(struct frame *frame, int satellite)
{
    struct terminal *terminal = &shared.terminals[frame->target];
    int beam = beam_towards(terminal, satellite);
    if (beam < 0)
        drop(frame, LINK_DOWN);
    else
        along_beam(frame, terminal->delay_ns[beam], &terminal->last_up_ns[beam], TO_SWITCH,
                   satellite * PORTS + GROUND_COLUMN);
}

static bool has_crossed(const struct trailer *trailer, int id)
{
    int64_t satellite = trailer->first_satellite;
    for (int hop = 0; hop < trailer->hops && hop < PATH_HOPS; hop++) {
        int64_t link = satellite * PORTS + (trailer->path[hop / 4] >> hop % 4 * 2 & 3);
        if (link == id)
            return true;
        if (shared.links[link].peer < 0) /* an app sent the frame out at another switch */
            return false;
        satellite = shared.links[link].peer / PORTS;
    }
    return false;
}

static void leave_isl(struct frame *frame, int id)
{
    struct link *link = &shared.links[id];
    struct trailer *trailer = &frame->trailer;
    if (trailer->counted && !trailer->looped && has_crossed(trailer, id)) {
        trailer->looped = true;
        shared.header->loops++;
    }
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
static int64_t bytes_of(const struct frame *frame)
{
    return later(frame->length - header_bytes(frame), 1);
}

/* Sends the frame after those that entered by `turn_ns`. Uplinks' ids follow all the others. */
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
    timer->errand = LINK_FREE;
    timer->target = id;
    agenda_add(timer);
}

/* With one priority a frame's turn is known as it arrives, so no frame is ever kept in a list. */
static void offer(struct frame *frame, int id, enum cause if_full)
{
    struct link *link = &shared.links[id];
    int priority = shared.header->priority_queues ? priority_of(frame) : 0;
    int64_t entry_ns = frame->trailer.due_ns, free_ns = link->busy_until_ns;
    /* With priorities, an earlier turn could put a frame before one of its own flow that waited. */
    bool may_go_back =
        !shared.header->priority_queues || (frame->trailer.detoured && !link->waiting);
    frame->overtaken = entry_ns < link->last_entry_ns && may_go_back;
    if (frame->overtaken) {
        entry_ns = later(entry_ns, ledger_earliest_ns(id));
        free_ns = ledger_free_ns(id, entry_ns);
    } else {
        entry_ns = link->last_entry_ns = later(entry_ns, link->last_entry_ns);
    }
    /* Where the frame cannot have its true turn, the machine's lateness becomes the model's. With
     * priorities that happens to any frame that is a little late, which the window allows. */
    int64_t lost_ns = entry_ns - frame->trailer.due_ns;
    if (lost_ns > (frame->overtaken ? 0 : shared.header->window_ns) && frame->trailer.counted &&
        !frame->trailer.missed_turn) {
        frame->trailer.missed_turn = true;
        shared.header->missed_turns++;
    }
    frame->trailer.due_ns = entry_ns;
    if (free_ns - entry_ns + link->backlog_ns[priority] > link->buffer_ns) {
        link->drops++;
        drop(frame, if_full);
    } else if (!shared.header->priority_queues || frame->overtaken ||
               (free_ns <= entry_ns && !link->waiting)) {
        transmit(frame, id, entry_ns);
    } else {
        frame->next = NULL;
        *(link->head[priority] ? &link->tail[priority]->next : &link->head[priority]) = frame;
        link->tail[priority] = frame;
        link->backlog_ns[priority] += bytes_of(frame) * link->ps_per_byte / 1000;
        shared.header->held += frame->trailer.counted;
        if (!link->waiting++)
            wake_when_free(frame_new(), id);
    }
}

void serve_next(struct frame *timer)
{
    int id = timer->target, priority = 0;
    struct link *link = &shared.links[id];
    while (!link->head[priority])
        priority++;
    struct frame *frame = link->head[priority];
    link->head[priority] = frame->next;
    link->backlog_ns[priority] -= bytes_of(frame) * link->ps_per_byte / 1000;
    shared.header->held -= frame->trailer.counted;
    transmit(frame, id, later(link->busy_until_ns, frame->trailer.due_ns));
    if (--link->waiting)
        wake_when_free(timer, id);
    else
        frame_free(timer);
}

void from_terminal(struct frame *frame, int number, int burst, int64_t now_ns)
{
    struct terminal *terminal = &shared.terminals[number];
    int64_t satellite = terminal->satellite[terminal->sending_beam];
    frame->target = number;
    frame->trailer = (struct trailer){
        .born_ns = now_ns,
        .due_ns = now_ns,
        .burst = burst,
        .first_satellite = (uint16_t)satellite,
        .counted = frame->data[12] == 0x08 && frame->data[13] == 0x00,
        .magic = TRAILER_MAGIC,
    };
    shared.header->sent += frame->trailer.counted;
    /* The terminal's modem writes the areas that both ends are in now; the host never learns. */
    int destination = terminal_at(frame->data);
    if (frame->trailer.counted && destination != NOBODY) {
        put(frame->data, shared.terminals[destination].address, 6);
        put(frame->data + 6, terminal->address, 6);
    }
    if (satellite == NOBODY)
        drop(frame, NO_COVERAGE);
    else
        offer(frame, shared.header->satellites * PORTS + satellite, UPLINK);
}

void from_switch(struct frame *frame, int id)
{
    enum note note = memcmp(frame->data + 6, NOTE_PREFIX, 5) ? NO_NOTE : frame->data[11];
    if (note == NOTE_TABLE_MISS) { /* only a copy */
        shared.links[id].table_misses += frame->trailer.counted;
        frame_free(frame);
    } else if (note == NOTE_NO_ROUTE || note == NOTE_HOP_LIMIT) {
        drop(frame, note == NOTE_NO_ROUTE ? NO_ROUTE : HOP_LIMIT);
    } else if (id % PORTS == GROUND_COLUMN) {
        offer(frame, id, DOWNLINK);
    } else if (shared.links[id].up) {
        offer(frame, id, ISL_BUFFER);
    } else {
        drop(frame, LINK_DOWN);
    }
}
