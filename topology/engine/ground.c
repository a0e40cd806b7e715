/* Carries frames between terminals and their satellites.
 *
 * A beam is the radio link between a terminal and a satellite. During a handover there are two.
 * Terminals share their satellite's uplink and downlink. Each also has a link of its own, whose
 * delay is the beam's, and which has no queue until it is given a rate. A gateway's antenna has only
 * its own link, and so has a computer on board, whose beam has no delay. */
#include "arp.h"

/* Which of the terminal's two beams points at this satellite, or -1 if neither does. */
static int beam_towards(const struct terminal *terminal, int satellite)
{
    return terminal->satellite[0] == satellite ? 0 : terminal->satellite[1] == satellite ? 1 : -1;
}

/* Whether a frame that comes now must go through the queue of a terminal's own link. */
static bool has_queue(const struct link *own, const struct frame *frame)
{
    return own->ps_per_byte || own->waiting || own->busy_until_ns > frame->trailer.due_ns;
}

/* The delay of a terminal's own link: its beam's, unless the link has been given one. */
static struct wire beam_wire(int number, enum direction way, int beam, int64_t beam_delay_ns)
{
    const struct link *own = &shared.own_links[2 * number + way];
    struct terminal *terminal = &shared.terminals[number];
    int64_t *last_exit_ns = way == UP ? &terminal->last_up_ns[beam] : &terminal->last_down_ns[beam];
    int64_t delay_ns = own->delay_ns;
    return (struct wire){delay_ns < 0 ? beam_delay_ns : delay_ns, own->loss, *last_exit_ns, last_exit_ns};
}

/* Lets a frame travel along a beam or a fibre to a terminal. There it has arrived, or is relayed. */
void travel_to(struct frame *frame, int terminal, struct wire wire)
{
    int node = shared.terminals[terminal].node;
    enum next_step step = delivery_to(frame, node);
    if (frame->trailer.legs && node != frame->trailer.destination)
        step = AT_GATEWAY;
    else if (shared.header->access_links && frame->trailer.counted)
        step = AT_MODEM;
    propagate(frame, wire, step, node);
}

/* Takes a frame that row `row` of the terminals' own links has sent. */
void leave_own_link(struct frame *frame, int row)
{
    if (row % 2 == UP)
        schedule_step(frame, TO_UPLINK, row / 2);
    else
        travel_to(frame, row / 2, beam_wire(row / 2, DOWN, frame->beam, frame->beam_delay_ns));
}

static struct port *ground_port(int satellite)
{
    return &shared.ports[satellite * PORTS + GROUND_COLUMN];
}

/* Queues a frame on a terminal's own link from its satellite. If the buffer is full, the satellite's
 * port counts the frame as dropped, and not as sent. */
void enter_own_downlink(struct frame *frame, int number)
{
    struct link *own = &shared.own_links[2 * number + DOWN];
    int64_t drops = own->drops, bytes = bytes_of(frame);
    int64_t satellite = frame->data[0] & 1 ? NOBODY : shared.terminals[number].satellite[frame->beam];
    if (enqueue(frame, own)) {
        leave_own_link(frame, own - shared.own_links);
    } else if (own->drops != drops && satellite != NOBODY) {
        ground_port(satellite)->other_drops++;
        ground_port(satellite)->more_packets--;
        ground_port(satellite)->more_bytes -= bytes;
    }
}

static void beam_down(struct frame *frame, int number, int beam)
{
    struct terminal *terminal = &shared.terminals[number];
    const struct link *own = &shared.own_links[2 * number + DOWN];
    terminal->arp_answers += is_arp(frame, ARP_REPLY);
    frame->beam = beam;
    frame->beam_delay_ns = terminal->delay_ns[beam];
    if (terminal->is_cut)
        drop(frame, LINK_DOWN);
    else if (has_queue(own, frame))
        schedule_step(frame, TO_OWN_DOWNLINK, number);
    else
        leave_own_link(frame, own - shared.own_links);
}

/* Copies a broadcast or multicast frame to every host under this satellite, except the sender. */
static void broadcast(struct frame *frame, int satellite)
{
    struct header *header = shared.header;
    if (!frame->trailer.is_announcement) {
        header->broadcast_copies++;
        header->oldest_copy_ns = later(header->oldest_copy_ns, frame->trailer.due_ns - frame->trailer.born_ns);
    }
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

/* Takes a frame that a satellite's downlink has sent, and carries it to its terminal. */
void leave_downlink(struct frame *frame, int satellite)
{
    int number = terminal_at(frame->data), beam;
    if (shared.header->may_flood && number != NOBODY && frame->trailer.counted) {
        struct terminal *terminal = &shared.terminals[number];
        bool is_right = terminal->satellite[terminal->sending_beam] == satellite;
        int64_t *latest_ns = is_right ? &terminal->routed_ns : &terminal->misrouted_ns;
        *latest_ns = later(*latest_ns, frame->trailer.born_ns);
    }
    if (frame->data[0] & 1)
        broadcast(frame, satellite);
    else if (number == NOBODY)
        drop(frame, NO_ROUTE);
    else if ((beam = beam_towards(&shared.terminals[number], satellite)) < 0)
        drop(frame, LINK_DOWN);
    else
        beam_down(frame, number, beam);
}

/* Takes a frame that a switch has sent to the ground. A gateway's antenna has a link of its own, and
 * all other terminals share the satellite's downlink. */
void enter_downlink(struct frame *frame, int satellite)
{
    int number = terminal_at(frame->data);
    bool is_antenna = number != NOBODY && shared.terminals[number].is_antenna;
    if (is_antenna) {
        ground_port(satellite)->more_packets++;
        ground_port(satellite)->more_bytes += bytes_of(frame);
    }
    if (is_antenna || enqueue(frame, &shared.links[satellite * PORTS + GROUND_COLUMN]))
        leave_downlink(frame, satellite);
}

/* Whether the frame is for another host under this satellite, or is an ARP request for one. */
static bool stays_local(const struct frame *frame, int satellite)
{
    int number = is_arp_question(frame) ? terminal_asked_for(frame) : terminal_at(frame->data);
    if (number == NOBODY || frame->trailer.burst != NOBODY)
        return false;
    const struct terminal *terminal = &shared.terminals[number];
    return (terminal->ifindex || terminal->is_antenna) && beam_towards(terminal, satellite) >= 0;
}

/* Takes a frame that a satellite's uplink has sent, and carries it to the satellite's switch. A
 * frame between two hosts of that satellite may enter by the local port: see control/local_port.py. */
void leave_uplink(struct frame *frame, int satellite)
{
    struct terminal *terminal = &shared.terminals[frame->target];
    int beam = beam_towards(terminal, satellite);
    frame->trailer.is_local = shared.header->local_ports && stays_local(frame, satellite);
    int link = frame->trailer.is_local ? shared.header->satellites * PORTS + satellite
                                       : satellite * PORTS + GROUND_COLUMN;
    if (frame->trailer.is_local) {
        ground_port(satellite)->local_packets++;
        ground_port(satellite)->local_bytes += bytes_of(frame);
    }
    if (beam < 0)
        drop(frame, LINK_DOWN);
    else
        propagate(frame, beam_wire(frame->target, UP, beam, terminal->delay_ns[beam]), TO_SWITCH, link);
}

/* Queues a frame that has left terminal `number` on the uplink of the terminal's satellite. */
void enter_uplink(struct frame *frame, int number)
{
    struct terminal *terminal = &shared.terminals[frame->target = number];
    if (!frame->trailer.legs) /* a leg keeps the satellite that it was chosen for */
        frame->trailer.first_satellite = (uint16_t)terminal->satellite[terminal->sending_beam];
    int satellite = (int16_t)frame->trailer.first_satellite;
    if (satellite == NOBODY)
        drop(frame, NO_COVERAGE);
    else if (terminal->is_antenna || enqueue(frame, &shared.uplinks[satellite]))
        leave_uplink(frame, satellite);
}

/* Sends a frame through a terminal's own link, and on to its uplink. */
void leave_terminal(struct frame *frame, int number)
{
    struct link *own = &shared.own_links[2 * number + UP];
    if (shared.terminals[number].is_cut)
        drop(frame, LINK_DOWN);
    else if (!has_queue(own, frame))
        enter_uplink(frame, number);
    else if (enqueue(frame, own))
        leave_own_link(frame, own - shared.own_links);
}
