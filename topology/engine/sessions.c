/* Sends the scenario's sessions as UDP frames, so that a terminal needs no process of its own. */
#include <string.h>

#include "engine.h"

enum { FIRST_IP = 0x0a000001, IP_BYTES = 20, UDP_BYTES = 8, DISCARD_PORT = 9 };

static struct frame *udp_frame(int number)
{
    const struct burst *burst = &shared.bursts[number];
    int bytes = shared.header->packet_bytes;
    struct frame *frame = frame_new();
    frame->length = ETHERNET_BYTES + bytes;
    memset(frame->data, 0, frame->length);

    uint8_t *at = put(frame->data, shared.terminals[burst->destination].address, 6);
    at = put(at, shared.terminals[burst->source].address, 6);
    uint8_t *ip = at = put(at, 0x0800, 2);
    at = put(at, 0x4500 | burst->tos, 2);
    at = put(at, bytes, 2);
    at = put(at, burst->sent, 2);
    at = put(at, 0x4000, 2); /* do not fragment */
    at = put(at, 64 << 8 | 17, 2) + 2;
    at = put(at, FIRST_IP + burst->source, 4);
    at = put(at, FIRST_IP + burst->destination, 4);
    uint32_t sum = 0;
    for (int i = 0; i < IP_BYTES; i += 2)
        sum += ip[i] << 8 | ip[i + 1];
    while (sum >> 16)
        sum = (sum & 0xffff) + (sum >> 16);
    put(ip + 10, ~sum, 2);

    at = put(at, burst->source_port, 2);
    at = put(at, DISCARD_PORT, 2);
    put(at, bytes - IP_BYTES, 2);
    return frame;
}

static void schedule(struct frame *timer, int number)
{
    const struct burst *burst = &shared.bursts[number];
    timer->errand = NEXT_OF_BURST;
    timer->target = number;
    timer->trailer = (struct trailer){
        .due_ns = shared.header->start_ns + burst->start_ns + burst->sent * burst->interval_ns,
    };
    agenda_add(timer);
}

void sessions_start(void)
{
    if (shared.header->bursts)
        schedule(frame_new(), 0);
}

/* Bursts are sorted by their start, so each one's first packet puts the next on the agenda. */
void burst_send(struct frame *timer)
{
    int number = timer->target;
    struct burst *burst = &shared.bursts[number];
    if (shared.header->closed) {
        frame_free(timer);
        return;
    }
    from_terminal(udp_frame(number), burst->source, number, timer->trailer.due_ns);
    if (++burst->sent == 1 && number + 1 < shared.header->bursts)
        schedule(frame_new(), number + 1);
    if (burst->sent < burst->packets)
        schedule(timer, number);
    else
        frame_free(timer);
}
