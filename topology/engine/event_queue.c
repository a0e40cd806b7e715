/* The event queues, and the pool of frames. Each queue is a binary heap ordered by due time. Frames
 * that are due at the same time leave in the order in which they were added. */
#include <stdlib.h>

#include "engine.h"

enum { MAX_FRAMES = 1 << 20 };

static struct entry {
    int64_t due_ns, serial;
    struct frame *frame;
} heaps[EVENT_QUEUES][MAX_FRAMES];
static size_t sizes[EVENT_QUEUES], allocated;
static int64_t serials;
static struct frame *free_frames;

struct frame *frame_new(void)
{
    struct frame *frame = free_frames;
    if (frame) {
        free_frames = frame->next;
        return frame;
    }
    if (++allocated > MAX_FRAMES || !(frame = calloc(1, sizeof *frame)))
        die("more than a million frames are under way; the machine cannot keep up");
    return frame;
}

void frame_free(struct frame *frame)
{
    frame->next = free_frames;
    free_frames = frame;
}

static bool before(struct entry a, struct entry b)
{
    return a.due_ns != b.due_ns ? a.due_ns < b.due_ns : a.serial < b.serial;
}

/* Schedules the frame's `next_step` for the time `trailer.due_ns`. */
void event_add(struct frame *frame)
{
    enum event_queue queue = frame->next_step == TO_HOST ? HOST_DELIVERIES : MODEL_EVENTS;
    struct entry *heap = heaps[queue], entry = {frame->trailer.due_ns, serials++, frame};
    size_t at = sizes[queue]++;
    for (; at && before(entry, heap[(at - 1) / 2]); at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = entry;
    shared.header->held += frame->trailer.counted;
}

int64_t event_next_ns(enum event_queue queue)
{
    return sizes[queue] ? heaps[queue][0].due_ns : NEVER;
}

/* Removes and returns the earliest frame. The queue must not be empty. */
struct frame *event_take(enum event_queue queue)
{
    size_t waiting = --sizes[queue], at = 0;
    struct entry *heap = heaps[queue], last = heap[waiting];
    struct frame *first = heap[0].frame;
    for (size_t child; (child = 2 * at + 1) < waiting; at = child) {
        if (child + 1 < waiting && before(heap[child + 1], heap[child]))
            child++;
        if (!before(heap[child], last))
            break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    shared.header->held -= first->trailer.counted;
    return first;
}
