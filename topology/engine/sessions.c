/* The traffic generator. It sends the scenario's sessions as UDP frames, so that a terminal needs
 * no process of its own. A burst is a run of evenly spaced packets of one session. */
#include <string.h>

#include "engine.h"

enum { IP_BYTES = 20, UDP_BYTES = 8, DISCARD_PORT = 9 };

/* Builds the next packet of burst `number`. */
static struct frame *udp_frame(int number)
{
    const struct burst *burst = &shared.bursts[number];
    int bytes = shared.header->packet_bytes;
    struct frame *frame = frame_new();
    frame->length = ETHERNET_BYTES + bytes;
    memset(frame->data, 0, frame->length);

    uint8_t *at = put_be(frame->data, shared.terminals[burst->destination].address, 6);
    at = put_be(at, shared.terminals[burst->source].address, 6);
    uint8_t *ip = at = put_be(at, 0x0800, 2);
    at = put_be(at, 0x4500 | burst->tos, 2);
    at = put_be(at, bytes, 2);
    at = put_be(at, burst->sent, 2);
    at = put_be(at, 0x4000, 2); /* do not fragment */
    at = put_be(at, 64 << 8 | 17, 2) + 2;
    at = put_be(at, FIRST_IP + burst->source, 4);
    at = put_be(at, FIRST_IP + burst->destination, 4);
    uint32_t sum = 0;
    for (int i = 0; i < IP_BYTES; i += 2)
        sum += ip[i] << 8 | ip[i + 1];
    while (sum >> 16)
        sum = (sum & 0xffff) + (sum >> 16);
    put_be(ip + 10, ~sum, 2);

    at = put_be(at, burst->source_port, 2);
    at = put_be(at, DISCARD_PORT, 2);
    put_be(at, bytes - IP_BYTES, 2);
    return frame;
}

/* Sets the timer for the next packet of burst `number`. */
static void schedule(struct frame *timer, int number)
{
    const struct burst *burst = &shared.bursts[number];
    timer->trailer = (struct trailer){
        .due_ns = shared.header->start_ns + burst->start_ns + burst->sent * burst->interval_ns,
    };
    schedule_step(timer, NEXT_OF_BURST, number);
}

void sessions_start(void)
{
    if (shared.header->bursts)
        schedule(frame_new(), 0);
}

/* Sends a burst's next packet. Bursts are sorted by start time, so the first packet of each burst
 * also schedules the following burst. */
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
