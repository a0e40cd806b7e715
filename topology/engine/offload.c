/* What a network card does for its host: checksums, and cutting up and joining TCP segments.
 *
 * A system call for each packet would hold a fast flow back. So a host hands over up to 64 kB at
 * once, with a virtio header that says how to cut it up, and takes segments back in the same way.
 * The links and switches only ever see ordinary frames. */
#include <netinet/in.h>
#include <string.h>

#include "engine.h"

enum { IP = ETHERNET_BYTES, IP_BYTES = 20, TCP = IP + IP_BYTES, TCP_BYTES = 20 };
enum { FIN = 1, PUSH = 8, ACK = 16, CWR = 128 };

/* The Internet's one's complement sum of these bytes and `more`, as a number in host byte order. */
static uint16_t sum_of(const uint8_t *at, int bytes, uint32_t more)
{
    uint64_t sum = htonl(more);
    uint32_t word;
    for (; bytes >= 4; bytes -= 4, at += 4) {
        memcpy(&word, at, 4);
        sum += word;
    }
    word = 0;
    memcpy(&word, at, bytes);
    for (sum += word; sum >> 16;)
        sum = (sum & 0xffff) + (sum >> 16);
    return ntohs(sum);
}

static void set_ip_length(uint8_t *frame, int length)
{
    put_be(frame + IP + 2, length - IP, 2);
    put_be(frame + IP + 10, 0, 2);
    put_be(frame + IP + 10, ~sum_of(frame + IP, 4 * (frame[IP] & 0xf), 0), 2);
}

/* The sum of the pseudo-header, which a checksum field holds until the checksum is completed. */
static uint16_t pseudo_sum(const uint8_t *frame, int tcp_bytes)
{
    return sum_of(frame + IP + 12, 8, IPPROTO_TCP + tcp_bytes);
}

static void complete_checksum(struct frame *frame, const struct virtio_net_hdr *header)
{
    int start = header->csum_start, field = start + header->csum_offset;
    if (header->flags & VIRTIO_NET_HDR_F_NEEDS_CSUM && field + 2 <= frame->length) {
        uint16_t checksum = ~sum_of(frame->data + start, frame->length - start, 0);
        put_be(frame->data + field, checksum ? checksum : 0xffff, 2);
    }
}

/* The bytes of headers in a packet that is to be cut up, or 0 if it is not what its virtio header
 * says: TCP over IPv4, with some data. */
static int headers_to_repeat(const struct virtio_net_hdr *header, const uint8_t *packet, int length)
{
    int tcp = header->csum_start;
    if (tcp < TCP || tcp + TCP_BYTES > length || tcp != IP + 4 * (packet[IP] & 0xf) || !header->gso_size)
        return 0;
    int headers = tcp + 4 * (packet[tcp + 12] >> 4);
    return headers >= tcp + TCP_BYTES && headers < length ? headers : 0;
}

/* Returns the frames that a host's packet stands for, as a list. Returns NULL if they would be too
 * long for the links, or if the packet cannot be cut up. */
struct frame *cut_into_frames(const struct virtio_net_hdr *header, const uint8_t *packet, int length)
{
    bool is_tcp = (header->gso_type & ~VIRTIO_NET_HDR_GSO_ECN) == VIRTIO_NET_HDR_GSO_TCPV4;
    int tcp = header->csum_start, headers = is_tcp ? headers_to_repeat(header, packet, length) : 0;
    int most = is_tcp ? header->gso_size : length;
    struct frame *first = NULL, **last = &first;
    if ((is_tcp && !headers) || headers + most + sizeof first->trailer > FRAME_BYTES)
        return NULL;
    for (int done = headers, number = 0; done < length; done += most, number++) {
        struct frame *frame = *last = frame_new();
        uint8_t *data = frame->data;
        frame->length = headers + earlier(most, length - done);
        memcpy(data, packet, headers);
        memcpy(data + headers, packet + done, frame->length - headers);
        if (is_tcp) {
            put_be(data + IP + 4, get_be(packet + IP + 4, 2) + number, 2);
            set_ip_length(data, frame->length);
            put_be(data + tcp + 4, get_be(packet + tcp + 4, 4) + done - headers, 4);
            data[tcp + 13] &= ~((done + most < length ? FIN | PUSH : 0) | (number ? CWR : 0));
            put_be(data + tcp + 16, pseudo_sum(data, frame->length - tcp), 2);
        }
        complete_checksum(frame, header);
        *(last = &frame->next) = NULL;
    }
    return first;
}

/* The bytes of headers in a TCP segment that carries data and nothing special, and otherwise 0. */
int plain_tcp_headers(const struct frame *frame)
{
    const uint8_t *data = frame->data;
    if (frame->length <= TCP + TCP_BYTES || get_be(data + 12, 3) != 0x080045 ||
        data[IP + 9] != IPPROTO_TCP || get_be(data + IP + 6, 2) & 0x3fff ||
        (data[TCP + 13] & ~PUSH) != ACK || (int)get_be(data + IP + 2, 2) != frame->length - IP)
        return 0;
    int headers = TCP + 4 * (data[TCP + 12] >> 4);
    return headers >= TCP + TCP_BYTES && headers < frame->length ? headers : 0;
}

/* Whether `next` is the segment after `last`, and has the same headers apart from that. */
bool continues_segment(const struct frame *last, const struct frame *next, int headers)
{
    const uint8_t *a = last->data, *b = next->data;
    return plain_tcp_headers(next) == headers && next->length <= last->length &&
           !memcmp(a + 6, b + 6, 10) && !memcmp(a + IP + 12, b + IP + 12, 12) &&
           get_be(b + TCP + 4, 4) == get_be(a + TCP + 4, 4) + last->length - headers &&
           !memcmp(a + TCP + 8, b + TCP + 8, 4) && !memcmp(a + TCP + 14, b + TCP + 14, 2) &&
           !memcmp(a + TCP + TCP_BYTES, b + TCP + TCP_BYTES, headers - TCP - TCP_BYTES);
}

/* Makes the first frame's headers those of one packet of `length` bytes, which ends with `last`. */
struct virtio_net_hdr join_segments(struct frame *first, const struct frame *last, int length)
{
    int headers = plain_tcp_headers(first);
    set_ip_length(first->data, length);
    first->data[TCP + 13] |= last->data[TCP + 13];
    put_be(first->data + TCP + 16, pseudo_sum(first->data, length - TCP), 2);
    return (struct virtio_net_hdr){
        .flags = VIRTIO_NET_HDR_F_NEEDS_CSUM,
        .gso_type = VIRTIO_NET_HDR_GSO_TCPV4,
        .hdr_len = headers,
        .gso_size = first->length - headers,
        .csum_start = TCP,
        .csum_offset = 16,
    };
}
