/* A terminal's side of the network: its own link, and what its modem does with a host's frames.
 *
 * A beam is the radio link between a terminal and a satellite. During a handover there are two.
 * A terminal usually has no queue of its own, and only shares its satellite's uplink and downlink.
 * A user can give each direction a rate, a buffer, a delay and random loss. */
#include <string.h>

#include "engine.h"

enum { ARP_BYTES = 28, ARP_REQUEST = 1, ARP_REPLY = 2 };
enum { ARP_OPERATION = 21, ARP_SENDER_IP = 28, ARP_TARGET_IP = 38 }; /* offsets in a frame */

static bool is_arp(const struct frame *frame, int operation)
{
    return frame->length >= ETHERNET_BYTES + ARP_BYTES && frame->data[12] == 0x08 &&
           frame->data[13] == 0x06 && frame->data[ARP_OPERATION] == operation;
}

/* A gratuitous request names the sender's own address, and expects no answer. */
static bool is_arp_question(const struct frame *frame)
{
    return is_arp(frame, ARP_REQUEST) &&
           memcmp(frame->data + ARP_SENDER_IP, frame->data + ARP_TARGET_IP, 4);
}

/* Which of the terminal's two beams points at this satellite, or -1 if neither does. */
static int beam_towards(const struct terminal *terminal, int satellite)
{
    return terminal->satellite[0] == satellite ? 0 : terminal->satellite[1] == satellite ? 1 : -1;
}

/* Passes a frame through the queue of the terminal's own link, which moves its due time on.
 * Returns false if the frame was dropped. */
static bool pass_own_queue(struct frame *frame, struct terminal *terminal, enum direction way)
{
    struct trailer *trailer = &frame->trailer;
    int64_t ps_per_byte = terminal->own_ps_per_byte[way];
    if (ps_per_byte) /* a frame that is behind its time would take the later ones for a full queue */
        trailer->due_ns = terminal->own_last_entry_ns[way] =
            later(trailer->due_ns, terminal->own_last_entry_ns[way]);
    int64_t wait_ns = later(terminal->own_busy_until_ns[way] - trailer->due_ns, 0);
    /* After a change of rate, the frames that are still in the queue count at the new rate. They
     * have been given their times already, though, and no later frame may pass them. */
    if (wait_ns && ps_per_byte != terminal->own_last_ps_per_byte[way])
        wait_ns = (double)wait_ns * ps_per_byte / terminal->own_last_ps_per_byte[way];
    if (terminal->is_cut || (ps_per_byte && wait_ns > terminal->own_buffer_ns[way])) {
        drop(frame, terminal->is_cut ? LINK_DOWN : way == UP ? UPLINK : DOWNLINK);
        return false;
    }
    int64_t sending_ns = bytes_of(frame) * ps_per_byte / 1000;
    terminal->own_last_ps_per_byte[way] = ps_per_byte;
    terminal->own_busy_until_ns[way] = ps_per_byte ? trailer->due_ns + wait_ns + sending_ns : 0;
    int64_t sent_ns = later(trailer->due_ns + wait_ns + sending_ns, terminal->own_last_sent_ns[way]);
    terminal->own_last_sent_ns[way] = ps_per_byte ? sent_ns : terminal->own_last_sent_ns[way];
    trailer->queueing_ns += sent_ns - sending_ns - trailer->due_ns;
    trailer->transmission_ns += sending_ns;
    trailer->due_ns = sent_ns;
    return true;
}

/* Carries a frame up to the switch port with the link id `target`, or down to terminal `target`. */
static void cross_beam(struct frame *frame, struct terminal *terminal, int beam, enum direction way,
                       int target)
{
    int64_t *last_exit_ns = way == UP ? &terminal->last_up_ns[beam] : &terminal->last_down_ns[beam];
    int64_t own_delay_ns = terminal->own_delay_ns[way];
    int64_t delay_ns = own_delay_ns < 0 ? terminal->delay_ns[beam] : own_delay_ns;
    if (is_lost(terminal->own_loss[way])) {
        drop(frame, RANDOM_LOSS);
        return;
    }
    int64_t exit_ns = way == UP ? propagate(frame, delay_ns, *last_exit_ns, TO_SWITCH, target)
                                : travel_to(frame, target, delay_ns, *last_exit_ns);
    *last_exit_ns = later(*last_exit_ns, exit_ns);
}

static void beam_down(struct frame *frame, int number, int beam)
{
    struct terminal *terminal = &shared.terminals[number];
    terminal->arp_answers += is_arp(frame, ARP_REPLY);
    if (pass_own_queue(frame, terminal, DOWN))
        cross_beam(frame, terminal, beam, DOWN, number);
}

/* Copies a broadcast or multicast frame to every host under this satellite, except the sender. */
static void broadcast(struct frame *frame, int satellite)
{
    shared.header->broadcast_copies++;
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
    if (number != NOBODY && shared.terminals[number].is_antenna)
        leave_downlink(frame, satellite);
    else
        enqueue(frame, satellite * PORTS + GROUND_COLUMN, DOWNLINK);
}

/* Whether the frame is for another host under this satellite, or is an ARP request for one. */
static bool stays_local(const struct frame *frame, int satellite)
{
    int64_t number = terminal_at(frame->data);
    if (is_arp_question(frame)) {
        const uint8_t *ip = frame->data + ARP_TARGET_IP;
        number = ((int64_t)ip[0] << 24 | ip[1] << 16 | ip[2] << 8 | ip[3]) - FIRST_IP;
    }
    if (number < 0 || number >= shared.header->terminals || frame->trailer.burst != NOBODY)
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
    if (beam < 0)
        drop(frame, LINK_DOWN);
    else
        cross_beam(frame, terminal, beam, UP, link);
}

/* Queues a frame that has left its terminal on the uplink of the terminal's satellite. */
void enter_uplink(struct frame *frame)
{
    struct terminal *terminal = &shared.terminals[frame->target];
    if (!frame->trailer.legs) /* a leg keeps the satellite that it was chosen for */
        frame->trailer.first_satellite = (uint16_t)terminal->satellite[terminal->sending_beam];
    int satellite = (int16_t)frame->trailer.first_satellite;
    if (satellite == NOBODY)
        drop(frame, NO_COVERAGE);
    else if (terminal->is_antenna)
        leave_uplink(frame, satellite);
    else
        enqueue(frame, shared.header->satellites * PORTS + satellite, UPLINK);
}

/* Sends a frame through a terminal's own queue, and on to its uplink. */
void leave_terminal(struct frame *frame, int number)
{
    int64_t entry_ns = frame->trailer.due_ns;
    frame->target = number;
    if (!pass_own_queue(frame, &shared.terminals[number], UP))
        return;
    if (frame->trailer.due_ns == entry_ns) {
        enter_uplink(frame);
    } else {
        frame->next_step = TO_UPLINK;
        event_add(frame);
    }
}

/* Gives a terminal's frame a fresh trailer, and sends it towards the terminal's satellite. */
void from_terminal(struct frame *frame, int number, int burst, int64_t now_ns)
{
    struct terminal *terminal = &shared.terminals[number];
    frame->trailer = (struct trailer){
        .born_ns = now_ns,
        .due_ns = now_ns,
        .burst = burst,
        .counted = frame->data[12] == 0x08 && frame->data[13] == 0x00,
        .magic = TRAILER_MAGIC,
    };
    shared.header->sent += frame->trailer.counted;
    shared.header->broadcasts += frame->data[0] & 1;
    terminal->arp_questions += is_arp_question(frame);
    frame->target = number;
    if (!cross_access_link(frame, number, UP))
        return;
    if (frame->trailer.due_ns == now_ns)
        from_modem(frame);
    else
        propagate(frame, 0, 0, FROM_MODEM, number);
}

/* Addresses a frame that is past its terminal's access link, and sends it on. */
void from_modem(struct frame *frame)
{
    int number = frame->target;
    const struct terminal *terminal = &shared.terminals[number];
    /* A MAC address includes the terminal's area, which can change. The terminal's modem writes the
     * current addresses of both ends, so the hosts never see a change. */
    int destination = terminal_at(frame->data);
    if (frame->trailer.counted && destination != NOBODY) {
        put_be(frame->data, shared.terminals[destination].address, 6);
        put_be(frame->data + 6, terminal->address, 6);
        if (number < shared.header->nodes && destination < shared.header->nodes) {
            frame->trailer.source = number;
            frame->trailer.destination = destination;
            take_leg(frame, number);
            return;
        }
    }
    leave_terminal(frame, number);
}

/* Sends a gratuitous ARP request for each host that Python has marked. It does so after a handover,
 * so that a controller which tracks hosts learns their new satellites. */
void announce_hosts(int64_t now_ns)
{
    if (!__atomic_exchange_n(&shared.header->any_to_announce, 0, __ATOMIC_ACQUIRE))
        return;
    for (int number = 0; number < shared.header->terminals; number++) {
        struct terminal *terminal = &shared.terminals[number];
        uint32_t ip = __atomic_exchange_n(&terminal->ip_to_announce, 0, __ATOMIC_ACQUIRE);
        if (!ip)
            continue;
        struct frame *frame = frame_new();
        uint8_t *at = put_be(put_be(frame->data, 0xffffffffffff, 6), terminal->address, 6);
        at = put_be(put_be(at, 0x0806, 2), 0x000108000604, 6); /* ARP, for IPv4 over Ethernet */
        at = put_be(put_be(put_be(at, ARP_REQUEST, 2), terminal->address, 6), ip, 4);
        frame->length = put_be(put_be(at, 0, 6), ip, 4) - frame->data;
        frame->trailer = (struct trailer){.due_ns = now_ns};
        frame->next_step = FROM_HOST;
        frame->target = number;
        event_add(frame);
    }
}
