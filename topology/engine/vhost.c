/* A trunk in shared memory. The shaper is the virtio driver of one of OVS's vhost-user ports.
 *
 * The rings point straight into the shaper's frames, so the shaper copies no payload and makes no
 * system call. switches/vhost_user.py has told OVS where the rings are. */
#include <linux/futex.h>
#include <string.h>

#include "engine.h"

enum { NO_INTERRUPT = 1, DEVICE_WRITES = 2 };
/* Receive buffers beyond one for each frame at the switches: for floods and for packet-outs. Buffers
 * are used in turn, so many of them do not stay in the processor's cache. A policy never floods, and
 * then the forwarding thread's ring needs few. */
enum { SPARE_BUFFERS = 512, SPARE_WITHOUT_FLOODS = 32 };

/* The shaper's side of a ring. Entry n always uses descriptor n. */
static struct queue {
    struct ring *ring;
    uint16_t offered, taken; /* they count entries, and wrap round as the ring's indices do */
    struct frame *frames[RING_SLOTS];
} queues[MAX_TRUNKS][RINGS_PER_TRUNK];
/* By trunk: the ring that OVS's forwarding thread writes to. Markers come back on it. */
static struct queue *forwarded[MAX_TRUNKS];

static void offer(struct queue *queue, struct frame *frame, int length, int flags)
{
    int entry = queue->offered++ % RING_SLOTS;
    queue->frames[entry] = frame;
    queue->ring->descriptors[entry] =
        (struct descriptor){frame->headroom - shared_memory, length, flags, 0};
}

/* Returns whether there was anything new. */
static bool publish(struct queue *queue)
{
    bool is_new = queue->ring->available_index != queue->offered;
    if (is_new)
        __atomic_store_n(&queue->ring->available_index, queue->offered, __ATOMIC_RELEASE);
    return is_new;
}

/* Wakes the trunk's forwarding thread: see switches/switch_threads.c. */
static void ring_doorbell(int trunk)
{
    struct doorbell *bell = &run_clock->doorbells[trunk];
    __atomic_add_fetch(&bell->rings, 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&bell->is_asleep, __ATOMIC_SEQ_CST))
        syscall(SYS_futex, &bell->rings, FUTEX_WAKE, 1);
}

static uint16_t used_index(const struct queue *queue)
{
    return __atomic_load_n(&queue->ring->used_index, __ATOMIC_ACQUIRE);
}

void vhost_start(void)
{
    struct ring *ring = (struct ring *)shared_memory;
    for (int trunk = 0; trunk < shared.header->trunks; trunk++)
        for (int number = 0; number < RINGS_PER_TRUNK; number++, ring++) {
            queues[trunk][number].ring = ring;
            ring->available_flags = NO_INTERRUPT;
            for (int entry = 0; entry < RING_SLOTS; entry++)
                ring->available[entry] = entry;
        }
}

/* Queues a frame whose tagged form begins VIRTIO_BYTES into its headroom. */
void vhost_send(int trunk, struct frame *frame, int length)
{
    struct queue *queue = &queues[trunk][1];
    if ((uint16_t)(queue->offered - queue->taken) == RING_SLOTS) { /* markers to a dead switch */
        frame_free(frame);
        return;
    }
    memset(frame->headroom, 0, VIRTIO_BYTES);
    offer(queue, frame, VIRTIO_BYTES + length, 0);
}

/* Lets OVS see the queued frames. OVS drops a frame for which it finds no buffer, so first there
 * must be one for each of the `unacked` frames that may come back. */
void vhost_flush(int trunk, int unacked)
{
    struct queue *sending = &queues[trunk][1];
    for (uint16_t used = used_index(sending); sending->taken != used;)
        frame_free(sending->frames[sending->taken++ % RING_SLOTS]);
    for (int number = 0; number < RINGS_PER_TRUNK; number += 2) {
        struct queue *queue = &queues[trunk][number];
        bool needs_few = queue == forwarded[trunk] && !shared.header->may_flood;
        int wanted = unacked + (needs_few ? SPARE_WITHOUT_FLOODS : SPARE_BUFFERS);
        while ((uint16_t)(queue->offered - queue->taken) < wanted)
            offer(queue, frame_new(), sizeof queue->frames[0]->headroom + FRAME_BYTES, DEVICE_WRITES);
        publish(queue);
    }
    if (publish(sending))
        ring_doorbell(trunk);
}

/* Takes the frames that OVS has written to any trunk. */
void vhost_receive(int64_t now_ns, trunk_reader *take)
{
    for (int trunk = 0; trunk < shared.header->trunks; trunk++)
        for (int number = 0; number < RINGS_PER_TRUNK; number += 2) {
            struct queue *queue = &queues[trunk][number];
            uint16_t used = used_index(queue);
            const struct doorbell *bell = &run_clock->doorbells[trunk];
            bool has_finished = queue == forwarded[trunk] && LOAD(bell->is_asleep);
            int64_t switched_ns = has_finished ? earlier(bell->slept_at_ns, now_ns) : now_ns;
            for (; queue->taken != used; queue->taken++) {
                int entry = queue->taken % RING_SLOTS, ahead = (entry + 6) % RING_SLOTS;
                if ((uint16_t)(used - queue->taken) > 6) /* another core has just written it */
                    prefetch_frame(queue->frames[ahead], queue->ring->used[ahead].length - 16);
                struct frame *frame = queue->frames[entry];
                uint8_t *tagged = frame->headroom + VIRTIO_BYTES;
                frame->length = (int)queue->ring->used[entry].length - VIRTIO_BYTES - TAG_BYTES;
                if (frame->length < ETHERNET_BYTES) {
                    frame_free(frame);
                    continue;
                }
                int tag = tagged[14] << 8 | tagged[15];
                memmove(frame->data, tagged, 12);
                if ((tag & 0xfff) == MARKER_VLAN)
                    forwarded[trunk] = queue;
                take(frame, trunk, tag, now_ns, switched_ns);
            }
        }
}

/* Asks OVS to signal its next frame, or not to. Returns whether a frame is there already. */
bool vhost_want_interrupts(bool wanted)
{
    bool waiting = false;
    for (int trunk = 0; trunk < shared.header->trunks; trunk++)
        for (int number = 0; number < RINGS_PER_TRUNK; number += 2) {
            struct queue *queue = &queues[trunk][number];
            __atomic_store_n(&queue->ring->available_flags, !wanted, __ATOMIC_RELAXED);
            /* OVS must see the flag before we read its index, or each could miss the other. On ARM,
             * an acquiring load may pass even a sequentially consistent store. */
            __atomic_thread_fence(__ATOMIC_SEQ_CST);
            waiting |= queue->taken != used_index(queue);
        }
    return waiting;
}
