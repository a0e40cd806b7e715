/* Managed queues: CoDel (RFC 8289), FQ-CoDel (RFC 8290) and RED (Floyd and Jacobson, 1993).
 * miniorbit/simulator/_queues.py is the same model.
 *
 * Each priority of a link has a discipline of its own. Its frames wait in "flow queues". FQ-CoDel
 * hashes flows into many of those, and the other disciplines use just one. With ECN (RFC 3168), a
 * discipline marks a frame where it would have dropped it.
 *
 * This file drops no frame itself. links.c fetches each one with next_rejected(), and counts it. */
#include <math.h>
#include <stdlib.h>

#include "engine.h"

enum { NEW, OLD }; /* FQ-CoDel's two lists of flow queues */
enum { CHAINS = 32 };
enum { MEMORY_INTERVALS = 16 }; /* for this many intervals, CoDel resumes at its last rate of drops */
enum { MOST_SHED = 64 };        /* the frames that FQ-CoDel drops at once from a full buffer */

struct flow_queue {
    struct frame *head, *tail;
    struct flow_queue *next, *next_in_chain;
    int64_t bucket, bytes, deficit;
    bool is_listed, dropping;
    int64_t first_above_ns, drop_next_ns, count, last_count; /* CoDel's state */
};

/* The discipline of one priority of one link. */
struct band {
    struct flow_queue *first[2], *last[2]; /* by NEW and OLD */
    struct flow_queue *chains[CHAINS];     /* a hash table of the flow queues, by bucket */
    double average_bytes;                  /* this and the rest are RED's state */
    int64_t unmarked, last_arrival_ns;
};

/* What the shaper alone knows of a managed link. */
struct manager {
    enum discipline kind;
    int64_t flows, largest_bytes;
    struct band bands[PRIORITIES];
};

static struct manager **managers; /* by link id; NULL until a managed link gets its first frame */
static struct frame *rejected;

static void *zeroed(size_t bytes)
{
    void *memory = calloc(1, bytes);
    if (!memory)
        die("out of memory");
    return memory;
}

void queues_start(int links)
{
    managers = zeroed(links * sizeof *managers);
}

static struct manager *manager_of(const struct link *link)
{
    return managers[link - shared.links];
}

static void reject(struct frame *frame)
{
    frame->next = rejected;
    rejected = frame;
}

/* Hands out the frames that a discipline has dropped, one by one, and then NULL. */
struct frame *next_rejected(void)
{
    struct frame *frame = rejected;
    if (frame)
        rejected = frame->next;
    return frame;
}

static void append(struct band *band, int list, struct flow_queue *flow)
{
    flow->next = NULL;
    *(band->first[list] ? &band->last[list]->next : &band->first[list]) = flow;
    band->last[list] = flow;
}

/* Puts a frame at the end of its flow queue. The caller adds it to the link's backlog. */
void queue_add(const struct link *link, int priority, struct frame *frame)
{
    const struct link_queue *queue = queue_of(link);
    struct manager *manager = manager_of(link);
    struct band *band = &manager->bands[priority];
    int64_t bucket = manager->flows > 1 ? flow_hash(frame, queue->salt) * manager->flows >> 32 : 0;
    struct flow_queue **chain = &band->chains[bucket % CHAINS], *flow = *chain;
    while (flow && flow->bucket != bucket)
        flow = flow->next_in_chain;
    if (!flow) {
        flow = zeroed(sizeof *flow);
        flow->bucket = bucket;
        flow->next_in_chain = *chain;
        *chain = flow;
    }
    frame->next = NULL;
    *(flow->head ? &flow->tail->next : &flow->head) = frame;
    flow->tail = frame;
    flow->bytes += bytes_of(frame);
    manager->largest_bytes = later(manager->largest_bytes, bytes_of(frame));
    if (!flow->is_listed) {
        flow->is_listed = true;
        flow->deficit = queue->quantum_bytes;
        append(band, NEW, flow);
    }
}

/* Moves the frames of a band's flow queues to the link's plain list, and starts the band afresh. */
static void clear_band(struct link *link, int priority)
{
    struct band *band = &manager_of(link)->bands[priority];
    for (int list = NEW; list <= OLD; list++)
        for (struct flow_queue *flow = band->first[list]; flow; flow = flow->next)
            if (flow->head) {
                *(link->head[priority] ? &link->tail[priority]->next : &link->head[priority]) = flow->head;
                link->tail[priority] = flow->tail;
            }
    for (int chain = 0; chain < CHAINS; chain++)
        for (struct flow_queue *flow; (flow = band->chains[chain]); free(flow))
            band->chains[chain] = flow->next_in_chain;
    *band = (struct band){.unmarked = -1};
}

/* Returns the link's discipline. Call it before the other functions, since Python may have chosen
 * another. A new discipline starts afresh, and is handed the frames that wait. */
enum discipline follow_settings(struct link *link)
{
    struct link_queue *queue = queue_of(link);
    if (!manager_of(link))
        managers[link - shared.links] = zeroed(sizeof **managers);
    struct manager *manager = manager_of(link);
    if (manager->kind != queue->kind || manager->flows != queue->flows) {
        manager->kind = queue->kind;
        manager->flows = queue->flows;
        for (int priority = 0; priority < PRIORITIES; priority++) {
            clear_band(link, priority);
            for (struct frame *frame; (frame = link->head[priority]);) {
                link->head[priority] = frame->next;
                queue_add(link, priority, frame);
            }
        }
    }
    return manager->kind;
}

/* Takes the first frame, if any, out of a flow queue and out of the link's backlog. */
static struct frame *pop(struct link *link, int priority, struct flow_queue *flow)
{
    struct frame *frame = flow->head;
    if (frame) {
        flow->head = frame->next;
        flow->bytes -= bytes_of(frame);
        leave_backlog(link, priority, frame);
    }
    return frame;
}

/* Signals congestion by ECN, if both the queue and the frame allow that. */
static bool marks(struct link_queue *queue, struct frame *frame)
{
    bool is_marked = queue->ecn && set_congestion_experienced(frame);
    queue->marks += is_marked;
    return is_marked;
}

/* Whether an arriving frame may stay. Only RED decides at this point: its paper's Figure 2. */
bool queue_admits(const struct link *link, int priority, struct frame *frame, int64_t now_ns)
{
    struct link_queue *queue = queue_of(link);
    if (manager_of(link)->kind != RED)
        return true;
    struct band *band = &manager_of(link)->bands[priority];
    double keep = 1 - queue->red_weight, average = band->average_bytes;
    if (link->waiting || link->busy_until_ns > now_ns) {
        average = keep * average + queue->red_weight * link->backlog_bytes[priority];
    } else { /* as if frames had gone on arriving at the empty queue */
        double idle_ns = now_ns - later(link->busy_until_ns, band->last_arrival_ns);
        average *= pow(keep, idle_ns / queue->packet_ns);
    }
    band->average_bytes = average;
    band->last_arrival_ns = now_ns;
    if (average < queue->red_min_bytes) {
        band->unmarked = -1;
        return true;
    }
    if (average < queue->red_max_bytes) {
        band->unmarked++;
        double span = queue->red_max_bytes - queue->red_min_bytes;
        double chance = queue->red_probability * (average - queue->red_min_bytes) / span;
        double drawn = draw(&queue->random) / (double)CERTAIN_LOSS;
        /* The chance grows with each unmarked frame, which spreads the marks evenly. */
        if (drawn * (1 - band->unmarked * chance) >= chance)
            return true;
    }
    band->unmarked = 0;
    return marks(queue, frame);
}

/* Whether the delay has been above the target for an interval, up to this departing frame. A
 * backlog of one frame is never a standing queue, however slow the link is. */
static bool has_stood(const struct link *link, int priority, struct flow_queue *flow,
                      const struct frame *frame, int64_t now_ns)
{
    const struct link_queue *queue = queue_of(link);
    if (!frame || now_ns - frame->trailer.due_ns < queue->target_ns ||
        link->backlog_bytes[priority] <= manager_of(link)->largest_bytes) {
        flow->first_above_ns = 0;
        return false;
    }
    if (!flow->first_above_ns)
        flow->first_above_ns = now_ns + queue->interval_ns;
    return now_ns >= flow->first_above_ns;
}

/* CoDel's control law: the time from one drop to the next. */
static int64_t gap_ns(const struct link_queue *queue, const struct flow_queue *flow)
{
    return queue->interval_ns / sqrt(flow->count);
}

/* The frame that CoDel lets out of a flow queue, or NULL. */
static struct frame *codel_pop(struct link *link, int priority, struct flow_queue *flow, int64_t now_ns)
{
    struct link_queue *queue = queue_of(link);
    struct frame *frame = pop(link, priority, flow);
    if (!has_stood(link, priority, flow, frame, now_ns)) {
        flow->dropping = false;
    } else if (!flow->dropping) {
        if (!marks(queue, frame)) {
            reject(frame);
            frame = pop(link, priority, flow);
            has_stood(link, priority, flow, frame, now_ns);
        }
        int64_t drops = flow->count - flow->last_count;
        bool is_recent = now_ns - flow->drop_next_ns < MEMORY_INTERVALS * queue->interval_ns;
        flow->count = flow->last_count = drops > 1 && is_recent ? drops : 1;
        flow->dropping = true;
        flow->drop_next_ns = now_ns + gap_ns(queue, flow);
    } else {
        while (flow->dropping && now_ns >= flow->drop_next_ns) {
            flow->count++;
            if (marks(queue, frame)) {
                flow->drop_next_ns += gap_ns(queue, flow);
                break;
            }
            reject(frame);
            frame = pop(link, priority, flow);
            if ((flow->dropping = has_stood(link, priority, flow, frame, now_ns)))
                flow->drop_next_ns += gap_ns(queue, flow);
        }
    }
    return frame;
}

/* Frees an empty flow queue, unless CoDel may yet resume at its rate of drops. */
static void retire(struct band *band, struct flow_queue *flow)
{
    flow->is_listed = flow->dropping = false;
    flow->first_above_ns = 0;
    if (flow->count - flow->last_count > 1)
        return;
    struct flow_queue **place = &band->chains[flow->bucket % CHAINS];
    while (*place != flow)
        place = &(*place)->next_in_chain;
    *place = flow->next_in_chain;
    free(flow);
}

/* The next frame of this priority to be sent, or NULL if none waits. Flow queues take turns by
 * deficit round robin, and those that have just become active go first. */
struct frame *queue_take(struct link *link, int priority, int64_t now_ns)
{
    const struct link_queue *queue = queue_of(link);
    struct band *band = &manager_of(link)->bands[priority];
    bool uses_codel = (manager_of(link)->kind == CODEL || manager_of(link)->kind == FQ_CODEL) && link->up;
    for (;;) {
        int list = band->first[NEW] ? NEW : OLD;
        struct flow_queue *flow = band->first[list];
        if (!flow)
            return NULL;
        bool has_turn = flow->deficit > 0;
        if (!has_turn) {
            flow->deficit += queue->quantum_bytes;
        } else {
            struct frame *frame = uses_codel ? codel_pop(link, priority, flow, now_ns) : pop(link, priority, flow);
            if (frame) {
                flow->deficit -= bytes_of(frame);
                return frame;
            }
        }
        band->first[list] = flow->next;
        if (has_turn && list == OLD)
            retire(band, flow);
        else /* an empty new queue goes round once too, or it could be new for every frame */
            append(band, OLD, flow);
    }
}

/* Makes room in FQ-CoDel's full buffer: rejects the older half of the longest flow queue. */
void queue_shed(struct link *link, int priority)
{
    const struct band *band = &manager_of(link)->bands[priority];
    struct flow_queue *longest = NULL;
    for (int list = NEW; list <= OLD; list++)
        for (struct flow_queue *flow = band->first[list]; flow; flow = flow->next)
            if (!longest || flow->bytes > longest->bytes)
                longest = flow;
    int64_t half = longest->bytes / 2;
    /* The link's timer needs one frame. */
    for (int count = 0; count < MOST_SHED && longest->bytes > half && link->waiting > 1; count++)
        reject(pop(link, priority, longest));
}
