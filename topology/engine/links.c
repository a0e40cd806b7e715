/* The model of a link: a queue for each priority, a transmitter, and a delay with its loss.
 * miniorbit/simulator/links.py is the same model, and lists the links that a frame crosses. A queue
 * is drop-tail unless queues.c manages it.
 *
 * This file knows nothing of what lies beyond a link. enqueue() and serve_next() hand a frame back
 * once it has been transmitted, and the caller then names the far end.
 *
 * A frame enters a link at the time when the model says it left the previous link, not when the
 * switch really forwarded it. The machine's own delays therefore neither add up along a path nor
 * bunch frames into a full buffer. */
#include "engine.h"

enum { CONGESTED = -1 }; /* as a link's `held_credit` */

void links_start(void)
{
    int links = shared.access_queues + shared.header->access_links - shared.links;
    ledgers_start(links);
    queues_start(links);
}

/* Asks the processor to fetch the link's state, which a frame will soon need. */
void prefetch_link(int id)
{
    for (size_t at = 0; at < sizeof(struct link); at += 64)
        __builtin_prefetch((const char *)&shared.links[id] + at, 1);
    prefetch_ledger(id);
}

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

/* Whether a frame is lost at random. `loss` is a share of CERTAIN_LOSS. */
static bool is_lost(int64_t loss)
{
    return loss && draw(&shared.header->random) < loss;
}

/* Carries a transmitted frame to the far end of a link, unless the link loses it, and schedules
 * `next_step` there.
 *
 * A falling delay must not reorder frames, so no frame arrives before the wire's floor. A frame that
 * was overtaken while at a controller is exempt: it is out of order anyway. */
void propagate(struct frame *frame, struct wire wire, enum next_step next_step, int target)
{
    struct trailer *trailer = &frame->trailer;
    if (is_lost(wire.loss)) {
        drop(frame, RANDOM_LOSS);
        return;
    }
    int64_t exit_ns = trailer->due_ns + wire.delay_ns;
    if (!(frame->overtaken && trailer->detoured))
        exit_ns = later(exit_ns, wire.floor_ns);
    *wire.last_exit_ns = later(*wire.last_exit_ns, exit_ns);
    trailer->propagation_ns += exit_ns - trailer->due_ns;
    trailer->due_ns = exit_ns;
    schedule_step(frame, next_step, target);
}

/* The curves that a link follows, or NULL if it is no access link. */
static struct access_link *curves_of(const struct link *link)
{
    return link < shared.access_queues ? NULL : &shared.access_links[link - shared.access_queues];
}

/* Transmits the frame behind all frames that entered the link by `turn_ns`, and adds its queueing
 * and transmission times. */
static void transmit(struct frame *frame, struct link *link, int64_t turn_ns)
{
    struct trailer *trailer = &frame->trailer;
    struct access_link *curves = curves_of(link);
    int64_t id = link - shared.links, bytes = bytes_of(frame);
    int64_t wait_ns = later(ledger_free_ns(id, turn_ns) - trailer->due_ns, 0);
    int64_t sending_ns = bytes * link->ps_per_byte / 1000;
    if (curves) {
        sending_ns = start_sending(curves, bytes, turn_ns);
        link->loss = loss_at(curves, turn_ns);
    }
    link->busy_until_ns = ledger_add(id, turn_ns, sending_ns);
    trailer->due_ns += wait_ns + sending_ns;
    trailer->queueing_ns += wait_ns;
    trailer->transmission_ns += sending_ns;
    link->packets++;
    link->bytes += bytes;
    if (wait_ns) {
        struct link_queue *queue = &shared.queues[id];
        queue->waited_ns += wait_ns;
        queue->longest_wait_ns = later(queue->longest_wait_ns, wait_ns);
    }
}

static int priority_of(const struct frame *frame)
{
    bool has_nsh = frame->data[12] == 0x89 && frame->data[13] == 0x4f;
    int tos = frame->data[header_bytes(frame) + has_nsh * NSH_BYTES + 1] & 0xfc;
    return !frame->trailer.counted || tos == TOS_FIRST ? 0 : tos == TOS_SECOND ? 1 : 2;
}

static void wake_when_free(struct frame *timer, const struct link *link)
{
    timer->trailer = (struct trailer){.due_ns = link->busy_until_ns};
    schedule_step(timer, LINK_FREE, link - shared.links);
}

/* Each priority has a buffer of its own. What is left of the frame being sent counts too. */
static bool is_full(const struct link *link, int priority, int64_t entry_ns, int64_t free_ns)
{
    const struct access_link *curves = curves_of(link);
    int64_t bytes = link->backlog_bytes[priority], ps_per_byte = link->ps_per_byte;
    if (curves)
        return unsent_bytes(curves, entry_ns) + bytes > curves->buffer_bytes;
    return ps_per_byte && free_ns - entry_ns + bytes * ps_per_byte / 1000 > link->buffer_ns;
}

/* Drops a frame at a full buffer, and counts it as congestion or as a loss of flow set-up.
 *
 * Frames that come back from a controller arrive on top of their flow's later frames. Each one that
 * joins the queue can push out one other frame, and `held_credit` counts those. If more are dropped
 * before the link is next idle, the link is overloaded anyway. Then all its drops since the queue
 * formed are congestion, including the `setup_drops` that were counted otherwise. */
static void overflow(struct frame *frame, struct link *link)
{
    int is_on_time = !frame->trailer.detoured;
    link->drops++;
    if (link->held_credit >= is_on_time && frame->trailer.counted) {
        link->held_credit -= is_on_time;
        link->setup_drops++;
        link->all_setup_drops++;
        drop(frame, FLOW_SETUP);
        return;
    }
    shared.header->drops[FLOW_SETUP] -= link->setup_drops;
    shared.header->drops[link->if_full] += link->setup_drops;
    link->all_setup_drops -= link->setup_drops;
    link->held_credit = CONGESTED;
    link->setup_drops = 0;
    drop(frame, link->if_full);
}

/* Counts a frame that has to wait. The first one sets the timer for serve_next(). */
static void join_backlog(struct link *link, int priority, const struct frame *frame)
{
    link->backlog_bytes[priority] += bytes_of(frame);
    shared.header->held += frame->trailer.counted;
    if (!link->waiting++)
        wake_when_free(frame_new(), link);
}

/* Drops a frame because CoDel or RED has said so. */
static void drop_early(struct frame *frame, struct link *link)
{
    link->drops += frame->trailer.counted;
    queue_of(link)->aqm_drops += frame->trailer.counted;
    drop(frame, AQM);
}

/* Like enqueue(), for a managed link. The frame's entry time has been settled. */
static bool enqueue_managed(struct frame *frame, struct link *link, int priority)
{
    int64_t now_ns = frame->trailer.due_ns;
    enum discipline kind = follow_settings(link);
    if (!queue_admits(link, priority, frame, now_ns)) {
        drop_early(frame, link);
        return false;
    }
    if (link->busy_until_ns <= now_ns && !link->waiting) {
        queue_take(link, priority, now_ns); /* retires the empty flow queues */
        link->held_credit = frame->trailer.detoured;
        link->setup_drops = 0;
        transmit(frame, link, now_ns);
        return true;
    }
    bool has_no_room = is_full(link, priority, now_ns, link->busy_until_ns);
    if (has_no_room && !(kind == FQ_CODEL && link->backlog_bytes[priority])) {
        overflow(frame, link);
        return false;
    }
    link->held_credit += frame->trailer.detoured && link->held_credit != CONGESTED;
    join_backlog(link, priority, frame);
    queue_add(link, priority, frame);
    if (has_no_room)
        queue_shed(link, priority);
    while ((frame = next_rejected()))
        overflow(frame, link);
    return false;
}

/* Takes the frame to be sent next out of a link's queues. CoDel never drops the last one. */
static struct frame *dequeue(struct link *link)
{
    int priority = 0;
    while (!link->backlog_bytes[priority])
        priority++;
    struct frame *frame = link->head[priority];
    if (queue_of(link)->is_managed) {
        follow_settings(link);
        frame = queue_take(link, priority, link->busy_until_ns);
        for (struct frame *rejected; (rejected = next_rejected());)
            drop_early(rejected, link);
    } else {
        link->head[priority] = frame->next;
        leave_backlog(link, priority, frame);
    }
    return frame;
}

/* Hands a frame to a link. Returns true if it has been transmitted, and false if it has to wait or
 * has been dropped.
 *
 * Without priority queues, a frame's departure time is known as soon as it arrives, so it is
 * transmitted at once and never kept in a list. With them, a frame that finds the link busy waits
 * for serve_next(). So it does on a link whose settings may change while the frame waits, and
 * on a managed link. */
bool enqueue(struct frame *frame, struct link *link)
{
    int id = link - shared.links, priority = shared.header->priority_queues ? priority_of(frame) : 0;
    bool uses_lists = shared.header->priority_queues || link->is_shaped;
    int64_t entry_ns = frame->trailer.due_ns, free_ns = link->busy_until_ns;
    /* A late frame is backdated to its true place in the queue: see ledger.c. With priority queues,
     * that could put it ahead of a waiting frame of its own flow, so it is done only for a frame
     * that has been to a controller, and only when no frame waits. */
    bool may_backdate = !uses_lists || (frame->trailer.detoured && !link->waiting && !curves_of(link));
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
    if (uses_lists && shared.queues[id].is_managed && !frame->overtaken)
        return enqueue_managed(frame, link, priority);
    if (is_full(link, priority, entry_ns, free_ns)) {
        overflow(frame, link);
        return false;
    }
    if (link->busy_until_ns <= entry_ns && !link->waiting)
        link->held_credit = link->setup_drops = 0;
    link->held_credit += frame->trailer.detoured && link->held_credit != CONGESTED;
    if (frame->overtaken || (!link->waiting && (!uses_lists || free_ns <= entry_ns))) {
        transmit(frame, link, entry_ns);
        return true;
    }
    frame->next = NULL;
    *(link->head[priority] ? &link->tail[priority]->next : &link->head[priority]) = frame;
    link->tail[priority] = frame;
    join_backlog(link, priority, frame);
    return false;
}

/* Called when a link becomes free. Transmits the next waiting frame of the highest priority, and
 * returns it. If the link has gone down, it drops that frame and returns NULL. */
struct frame *serve_next(struct frame *timer)
{
    struct link *link = &shared.links[timer->target];
    struct frame *frame = dequeue(link);
    bool is_up = link->up; /* Python may change it at any moment */
    if (is_up) {
        transmit(frame, link, later(link->busy_until_ns, frame->trailer.due_ns));
    } else { /* only links between satellites go down */
        shared.ports[timer->target].other_drops++;
        drop(frame, LINK_DOWN);
    }
    if (link->waiting)
        wake_when_free(timer, link);
    else
        frame_free(timer);
    return is_up ? frame : NULL;
}
