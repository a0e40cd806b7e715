/* The two ends of a frame's way: what a terminal's modem does with frames, and a dish's access link. */
#include "arp.h"

/* Where a trace's delay replaces the path's, holds a frame that has come sooner than that. */
static void make_up_delay(struct trailer *trailer, int terminal, enum direction way)
{
    int64_t row = terminal == NOBODY ? NOBODY : shared.terminals[terminal].access_link;
    if (row == NOBODY || !shared.access_links[row + way].replaces_delay)
        return;
    struct access_link *curves = &shared.access_links[row + way];
    int64_t missing_ns = later(delay_at(curves, trailer->born_ns) - trailer->propagation_ns, 0);
    /* The step of 1 ns keeps the frames in order in later queues. */
    int64_t arrival_ns = later(trailer->due_ns + missing_ns, curves->last_arrival_ns + 1);
    curves->last_arrival_ns = arrival_ns;
    trailer->propagation_ns += arrival_ns - trailer->due_ns;
    trailer->due_ns = arrival_ns;
}

/* Takes a frame that row `row` of the access links has sent. It waits for a grant, and then travels. */
void leave_access_link(struct frame *frame, int row)
{
    struct link *link = &shared.access_queues[row];
    const struct access_link *curves = &shared.access_links[row];
    int64_t granted_ns = next_grant_ns(curves, frame->trailer.due_ns);
    frame->trailer.transmission_ns += granted_ns - frame->trailer.due_ns;
    frame->trailer.due_ns = granted_ns;
    struct wire wire = {curves->replaces_delay ? 0 : delay_at(curves, granted_ns), link->loss,
                        link->last_exit_ns + 1, &link->last_exit_ns};
    propagate(frame, wire, row % 2 == UP ? FROM_MODEM : delivery_to(frame, link->peer), link->peer);
}

/* Takes a frame that has crossed the network, in a run that has access links, and delivers it. */
void at_modem(struct frame *frame, int node)
{
    int64_t row = shared.terminals[node].access_link;
    make_up_delay(&frame->trailer, source_of(frame), UP);
    make_up_delay(&frame->trailer, node, DOWN);
    if (row == NOBODY)
        schedule_step(frame, delivery_to(frame, node), node);
    else
        schedule_step(frame, TO_LINK, &shared.access_queues[row + DOWN] - shared.links);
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
    if (!frame->trailer.counted || frame->data[0] & 1 || shared.header->may_flood) {
        tally_sent(frame, number);
        if (shared.header->has_aliases && answer_for_alias(frame, number)) {
            schedule_step(frame, TO_HOST, number);
            return;
        }
    }
    if (terminal->access_link == NOBODY || !frame->trailer.counted)
        from_modem(frame, number);
    else if (enqueue(frame, &shared.access_queues[terminal->access_link + UP]))
        leave_access_link(frame, terminal->access_link + UP);
}

/* Addresses a frame that is past its terminal's access link, and sends it on. */
void from_modem(struct frame *frame, int number)
{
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
    if (shared.header->has_aliases)
        use_aliases(frame, number);
    leave_terminal(frame, number);
}
