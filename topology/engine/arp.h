/* Recognises ARP frames, for IPv4 over Ethernet. */
#pragma once
#include <string.h>

#include "engine.h"

enum { ARP_BYTES = 28, ARP_REQUEST = 1, ARP_REPLY = 2 };
/* Offsets in a frame. */
enum { ARP_OPERATION = 21, ARP_SENDER_MAC = 22, ARP_SENDER_IP = 28, ARP_TARGET_MAC = 32, ARP_TARGET_IP = 38 };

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

/* The terminal whose usual IP address an ARP request names, or NOBODY. */
static inline int terminal_asked_for(const struct frame *frame)
{
    const uint8_t *ip = frame->data + ARP_TARGET_IP;
    int64_t number = ((int64_t)ip[0] << 24 | ip[1] << 16 | ip[2] << 8 | ip[3]) - FIRST_IP;
    return number >= 0 && number < shared.header->terminals ? number : NOBODY;
}
