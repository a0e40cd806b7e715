/* Carries out the step that a frame or timer was waiting for. */
#include "engine.h"

/* Sends a frame on its way after link `id` has transmitted it. */
static void leave_link(struct frame *frame, int id)
{
    const struct link *link = &shared.links[id];
    if (link >= shared.access_queues)
        leave_access_link(frame, link - shared.access_queues);
    else if (link >= shared.own_links)
        leave_own_link(frame, link - shared.own_links);
    else if (link >= shared.uplinks)
        leave_uplink(frame, link - shared.uplinks);
    else if (id % PORTS == GROUND_COLUMN)
        leave_downlink(frame, id / PORTS);
    else
        leave_isl(frame, id);
}

void take_step(struct frame *frame)
{
    int target = frame->target;
    switch (frame->next_step) {
    case FROM_HOST:
        from_terminal(frame, target, NOBODY, frame->trailer.due_ns);
        break;
    case NEXT_OF_BURST:
        burst_send(frame);
        break;
    case TO_LINK:
        if (enqueue(frame, &shared.links[target]))
            leave_link(frame, target);
        break;
    case TO_OWN_DOWNLINK:
        enter_own_downlink(frame, target);
        break;
    case TO_UPLINK:
        enter_uplink(frame, target);
        break;
    case TO_SWITCH:
        (frame->trailer.is_routers ? to_router : to_switch)(frame, target);
        break;
    case FROM_SWITCH:
        from_switch(frame, target);
        break;
    case LINK_FREE:
        if ((frame = serve_next(frame)))
            leave_link(frame, target);
        break;
    case FROM_MODEM:
        from_modem(frame, target);
        break;
    case AT_MODEM:
        at_modem(frame, target);
        break;
    case AT_GATEWAY:
        pass_gateway(frame, target);
        break;
    default:
        /* TO_TERMINAL: no host receives this frame, so only record its arrival. That is when it is
         * due or when it really left the last switch, whichever is later. */
        record_delivery(frame, target, later(frame->trailer.due_ns, frame->switched_ns));
        frame_free(frame);
    }
}
