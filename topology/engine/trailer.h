/* The trailer: what the shaper appends to a frame while the frame is at a switch.
 * layout.py reads this file, so keep it to plain declarations. */
#pragma once
#include <stdint.h>

#define TRAILER_MAGIC 0x746962726f696e6dULL
enum { PATH_HOPS = 128 };

/* Follows a frame's payload through the switches, which do not look that far. `born_ns` is when the
 * terminal sent the frame, and the next three fields add up its delays so far. */
struct trailer {
    int64_t born_ns, propagation_ns, transmission_ns, queueing_ns;
    uint8_t path[PATH_HOPS / 4]; /* two bits per hop: the port taken */
    int32_t burst;               /* the burst that generated it; NOBODY for a host's frame */
    uint16_t first_satellite;
    uint8_t hops;
    uint8_t counted : 1;  /* IP packets count towards the results; ARP does not */
    uint8_t detoured : 1; /* it has been to a controller: the control proxy sets this */
    uint8_t looped : 1;   /* it has crossed a link twice in the same direction */
    uint8_t missed_turn : 1; /* it came too late for its true place in some queue */
    uint8_t is_local : 1; /* it entered its first switch by the local port */
    uint8_t is_announcement : 1; /* the shaper's own gratuitous ARP: see announcements.c */
    uint8_t is_tallied : 1;      /* a host's frame that is neither unicast IPv4 nor ARP */
    uint8_t is_routers : 1;      /* a routing daemon's frame to its neighbour: see routers.c */
    /* Where gateways relay, `path` and `hops` are those of the present leg: see gateways.c. */
    uint16_t source, destination, earlier_hops, legs;
    uint64_t earlier;     /* a digest of the earlier legs */
    int64_t serial;       /* a sequence number, for the trunks' flow control */
    int64_t due_ns;       /* when the model says that the frame reaches the end of its link */
    uint64_t magic;
};
