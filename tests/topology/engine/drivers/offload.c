/* Gives offload.c packets from standard input, each in a block of memory of its exact size.
 *
 * A packet is a 32-bit length, a virtio header, and that many bytes. The answer is a line with the
 * frames in hexadecimal, and a line with what they join into: a virtio header and a packet. */
#include <stdio.h>
#include <stdlib.h>

#include "engine.h"

struct frame *frame_new(void)
{
    return malloc(sizeof(struct frame));
}

static void print(const void *bytes, int length)
{
    for (int at = 0; at < length; at++)
        printf("%02x", ((const uint8_t *)bytes)[at]);
}

static void print_joined(struct frame *first)
{
    int headers = plain_tcp_headers(first), length = first->length;
    struct frame *last = first;
    for (; headers && last->next && continues_segment(last, last->next, headers); last = last->next)
        length += last->next->length - headers;
    if (last == first)
        return;
    struct virtio_net_hdr header = join_segments(first, last, length);
    print(&header, sizeof header);
    print(first->data, headers);
    for (struct frame *frame = first; frame != last->next; frame = frame->next)
        print(frame->data + headers, frame->length - headers);
}

int main(void)
{
    struct virtio_net_hdr header;
    for (int32_t length; fread(&length, 4, 1, stdin) && fread(&header, sizeof header, 1, stdin);) {
        uint8_t *packet = malloc(length);
        if (!fread(packet, length, 1, stdin))
            return 1;
        struct frame *frames = cut_into_frames(&header, packet, length);
        for (struct frame *frame = frames; frame; frame = frame->next, putchar(' '))
            print(frame->data, frame->length);
        putchar('\n');
        if (frames)
            print_joined(frames);
        putchar('\n');
        fflush(stdout);
        for (struct frame *next; frames; frames = next) {
            next = frames->next;
            free(frames);
        }
        free(packet);
    }
}
