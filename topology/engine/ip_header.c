/* What a managed queue reads and writes in a frame's IPv4 header: its flow, and its ECN field. */
#include <netinet/in.h>

#include "engine.h"

enum { IPV4 = 0x0800, VLAN = 0x8100, OUTER_VLAN = 0x88a8, MPLS = 0x8847, NSH = 0x894f };
enum { IP_BYTES = 20, ECN_BITS = 3 };

/* Where the IPv4 header begins, behind any tags, labels or path that switches have added. It is 0
 * if the frame has no such header. */
static int ip_offset(const struct frame *frame)
{
    const uint8_t *data = frame->data;
    int at = ETHERNET_BYTES, last = frame->length - IP_BYTES, type = get_be(data + at - 2, 2);
    for (; at <= last && (type == VLAN || type == OUTER_VLAN); at += TAG_BYTES)
        type = get_be(data + at + 2, 2);
    for (; at <= last && type == MPLS; at += TAG_BYTES)
        type = data[at + 2] & 1 ? IPV4 : MPLS; /* the bit says that this is the last label */
    at += type == NSH ? NSH_BYTES : 0;
    return at <= last && (type == IPV4 || type == NSH) && data[at] >> 4 == 4 ? at : 0;
}

/* Hashes a flow's two ends, its protocol and its ports to 32 bits, with SplitMix64's mixing steps.
 * All frames that are not IPv4 count as one flow. */
int64_t flow_hash(const struct frame *frame, uint64_t salt)
{
    uint64_t ends = 0, connection = 0;
    int at = ip_offset(frame);
    if (at) {
        const uint8_t *ip = frame->data + at;
        int ports_at = 4 * (ip[0] & 0xf);
        bool has_ports = (ip[9] == IPPROTO_TCP || ip[9] == IPPROTO_UDP) && !(get_be(ip + 6, 2) & 0x3fff);
        ends = (uint64_t)(get_be(ip + 12, 4) - FIRST_IP) << 24 ^ (get_be(ip + 16, 4) - FIRST_IP);
        connection = (uint64_t)ip[9] << 32;
        if (has_ports && at + ports_at + 4 <= frame->length)
            connection |= get_be(ip + ports_at, 4);
    }
    uint64_t mixed = (ends ^ salt) * 0x9e3779b97f4a7c15ULL + connection;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9ULL;
    return (mixed ^ mixed >> 27) * 0x94d049bb133111ebULL >> 32;
}

/* Sets the ECN field to CE and returns true, unless the sender has not said that it understands ECN.
 * The header's checksum is updated by equation 3 of RFC 1624. */
bool set_congestion_experienced(struct frame *frame)
{
    int at = ip_offset(frame);
    uint8_t *ip = frame->data + at;
    if (!at || !(ip[1] & ECN_BITS))
        return false;
    uint32_t sum = (~get_be(ip + 10, 2) & 0xffff) + (~get_be(ip, 2) & 0xffff);
    ip[1] |= ECN_BITS;
    for (sum += get_be(ip, 2); sum >> 16;)
        sum = (sum & 0xffff) + (sum >> 16);
    put_be(ip + 10, ~sum, 2);
    return true;
}
