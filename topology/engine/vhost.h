/* The memory that the shaper shares with Open vSwitch: the rings of each vhost-user trunk, and
 * after those the pool of frames. The rings are virtio 1.0's "split virtqueues".
 * layout.py reads this file, so keep it to plain declarations. */
#pragma once
#include <stdint.h>

/* A trunk has two pairs of rings, so that OVS's forwarding thread and its main loop never wait for
 * each other. The even ring of a pair leads to the shaper, and the odd ring to OVS. */
enum { RING_SLOTS = 8192, RINGS_PER_TRUNK = 4 };
enum { FRAME_STRIDE = 1984, MAX_FRAMES = 1048576 };

struct descriptor {
    uint64_t address; /* the offset of a buffer in the shared memory */
    uint32_t length;
    uint16_t flags, next;
};

struct used_buffer {
    uint32_t descriptor, length;
};

/* The shaper offers buffers in `available`, and OVS hands them back in `used`, in the same order. */
struct ring {
    struct descriptor descriptors[RING_SLOTS];
    uint16_t available_flags, available_index, available[RING_SLOTS], available_padding[62];
    uint16_t used_flags, used_index;
    struct used_buffer used[RING_SLOTS];
    uint16_t used_padding[62];
};
