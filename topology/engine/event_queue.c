/* The event queues, and the pool of frames. Each queue is a binary heap ordered by due time. Frames
 * that are due at the same time leave in the order in which they were added.
 *
 * A fast flow has tens of thousands of frames under way, and a heap of that size misses the
 * processor's cache at every step. But the frames on one link are in order already. So they form a
 * "lane": a list, of which only the first frame is in the heap. */
#include "engine.h"

enum { LANES = 1024 };

static struct event heaps[EVENT_QUEUES][MAX_FRAMES];
static struct lane {
    struct frame *last;
    int64_t due_ns; /* that frame's */
} lanes[EVENT_QUEUES][LANES];
static size_t sizes[EVENT_QUEUES], allocated, in_use;
static int64_t serials;
static struct frame *free_frames;

struct frame *frame_new(void)
{
    struct frame *frame = free_frames;
    in_use++;
    if (frame) {
        free_frames = frame->next;
        return frame;
    }
    if (allocated == MAX_FRAMES)
        die("more than a million frames are under way; the machine cannot keep up");
    uint8_t *pool = shared_memory + shared.header->trunks * RINGS_PER_TRUNK * sizeof(struct ring);
    return (struct frame *)(pool + allocated++ * FRAME_STRIDE);
}

int frames_in_use(void)
{
    return in_use;
}

void frame_free(struct frame *frame)
{
    in_use--;
    frame->next = free_frames;
    free_frames = frame;
}

/* It has no branch, since the processor could not predict one. */
static bool before(struct event a, struct event b)
{
    return a.due_ns - (a.serial < b.serial) < b.due_ns;
}

/* Unrelated frames may share a lane, since a frame joins one only if it is due after the last. */
static struct lane *lane_of(enum event_queue queue, const struct frame *frame)
{
    return &lanes[queue][((unsigned)frame->target * 13 + frame->next_step) % LANES];
}

/* Schedules a frame's next step for the time `trailer.due_ns`. */
void schedule_step(struct frame *frame, enum next_step next_step, int target)
{
    frame->next_step = next_step;
    frame->target = target;
    enum event_queue queue = frame->next_step == TO_HOST       ? HOST_DELIVERIES
                             : frame->next_step == FROM_SWITCH ? FROM_SWITCHES
                                                               : MODEL_EVENTS;
    if (next_step == TO_SWITCH && is_urgent(frame, target))
        queue = URGENT_FRAMES;
    struct event *heap = heaps[queue], event = {frame->trailer.due_ns, serials++, frame, frame->length};
    struct lane *lane = lane_of(queue, frame), earlier_lane = *lane;
    shared.header->held += frame->trailer.counted;
    frame->follower.frame = NULL;
    *lane = (struct lane){frame, event.due_ns};
    if (earlier_lane.last && earlier_lane.due_ns <= event.due_ns) {
        earlier_lane.last->follower = event;
        return;
    }
    size_t at = sizes[queue]++;
    for (; at && before(event, heap[(at - 1) / 2]); at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = event;
}

int64_t event_next_ns(enum event_queue queue)
{
    return sizes[queue] ? heaps[queue][0].due_ns : NEVER;
}

/* The earliest frame. The queue must not be empty. */
const struct frame *event_first(enum event_queue queue)
{
    return heaps[queue][0].frame;
}

/* Of the queues that go by the model's time, the one whose frame is next. */
enum event_queue next_model_queue(void)
{
    enum event_queue next = MODEL_EVENTS;
    for (enum event_queue other = FROM_SWITCHES; other < EVENT_QUEUES; other++)
        if (sizes[other] && (!sizes[next] || before(heaps[other][0], heaps[next][0])))
            next = other;
    return next;
}

/* Removes and returns the earliest frame. The queue must not be empty. */
struct frame *event_take(enum event_queue queue)
{
    struct event *heap = heaps[queue];
    struct frame *first = heap[0].frame;
    struct lane *lane = lane_of(queue, first);
    if (lane->last == first)
        lane->last = NULL;
    /* The gap is filled by the next frame of the lane, or else by the heap's last. */
    size_t waiting = sizes[queue] -= !first->follower.frame, at = 0;
    struct event last = heap[waiting] = first->follower.frame ? first->follower : heap[waiting];
    if (first->follower.frame)
        prefetch_frame(last.frame, last.length + sizeof first->trailer);
    for (size_t child; (child = 2 * at + 1) < waiting; at = child) {
        child += before(heap[child + 1], heap[child]); /* at the end, `last` is the other child */
        if (child == waiting)
            break;
        heap[at] = heap[child];
        if (at >= 3 && at < 7 && queue != FROM_SWITCHES) /* it is due soon, and has long been idle */
            prefetch_frame(heap[at].frame, heap[at].length + sizeof first->trailer);
    }
    for (; at && before(last, heap[(at - 1) / 2]); at = (at - 1) / 2) /* it is seldom far up */
        heap[at] = heap[(at - 1) / 2];
    heap[at] = last;
    shared.header->held -= first->trailer.counted;
    return first;
}
