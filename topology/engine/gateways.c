/* Passes frames from one ground node to the next, in a scenario whose gateways relay traffic.
 * miniorbit/world/legs.py explains legs, and how one is packed into a number. */
#include <string.h>

#include "engine.h"

enum { BY_FIBRE = 2, KIND_MASK = 3, MOST_LEGS = 64 };
enum { RECEIVER_SHIFT = 2, DETAIL_SHIFT = 23, BEAM_SHIFT = 26, SENDER_SHIFT = 27 };

/* Sends a frame on its next leg from this ground node. */
void take_leg(struct frame *frame, int node)
{
    struct trailer *trailer = &frame->trailer;
    int64_t leg = shared.legs[trailer->destination * shared.header->nodes + node];
    int receiver = leg >> RECEIVER_SHIFT & TERMINAL_MASK, sender = leg >> SENDER_SHIFT;
    trailer->first_satellite = (uint16_t)NOBODY;
    if (!leg || ++trailer->legs > MOST_LEGS) {
        drop(frame, NO_COVERAGE);
    } else if ((leg & KIND_MASK) == BY_FIBRE) {
        int64_t delay_ns = (leg >> DETAIL_SHIFT) * shared.header->fibre_unit_ps / 1000, exit_ns = 0;
        travel_to(frame, receiver, (struct wire){.delay_ns = delay_ns, .last_exit_ns = &exit_ns});
    } else {
        int64_t serials = (int64_t)SERIAL_MASK << SERIAL_SHIFT;
        int64_t serial = (leg >> DETAIL_SHIFT & SERIAL_MASK) << SERIAL_SHIFT;
        put_be(frame->data, (shared.terminals[receiver].address & ~serials) | serial, 6);
        put_be(frame->data + 6, shared.terminals[sender].address, 6);
        trailer->first_satellite = shared.terminals[sender].satellite[leg >> BEAM_SHIFT & 1];
        leave_terminal(frame, sender);
    }
}

/* Takes a frame that has reached a gateway on its way to somewhere else. */
void pass_gateway(struct frame *frame, int gateway)
{
    struct trailer *trailer = &frame->trailer;
    record_leg(frame, gateway);
    trailer->earlier_hops += trailer->hops;
    trailer->hops = trailer->is_local = 0;
    memset(trailer->path, 0, sizeof trailer->path);
    take_leg(frame, gateway);
}
