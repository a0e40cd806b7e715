/* Recognises ARP frames, for IPv4 over Ethernet. */
#pragma once
#include <string.h>

#include "engine.h"

enum { ARP_BYTES = 28, ARP_REQUEST = 1, ARP_REPLY = 2 };
enum { ARP_OPERATION = 21, ARP_SENDER_IP = 28, ARP_TARGET_IP = 38 }; /* offsets in a frame */

static inline bool is_arp(const struct frame *frame, int operation)
{
    return frame->length >= ETHERNET_BYTES + ARP_BYTES && frame->data[12] == 0x08 &&
           frame->data[13] == 0x06 && frame->data[ARP_OPERATION] == operation;
}

/* A gratuitous request names the sender's own address, and expects no answer. */
static inline bool is_arp_question(const struct frame *frame)
{
    return is_arp(frame, ARP_REQUEST) &&
           memcmp(frame->data + ARP_SENDER_IP, frame->data + ARP_TARGET_IP, 4);
}
