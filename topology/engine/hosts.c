/* Exchanges frames with the Mininet hosts. Each host is a packet socket on its veth pair. */
#define _GNU_SOURCE
#include <linux/if_packet.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "engine.h"

enum { PACKET_BYTES = 65536 + 128, RX_BATCH = 16, MOST_JOINED = 44 };
/* Linux can refuse a packet that is joined from tiny segments, such as iperf3's one-byte messages. */
enum { SMALLEST_JOINED_BYTES = 64 };
/* While a host gets TCP data this often, its frames are delivered in batches this far apart. */
enum { BATCH_NS = 250000 };
enum { SILENCE_NS = 1000000000 };
/* The segments of one packet leave a host no faster than its uplink or a gigabit port sends them,
 * unless this much is waiting. All at once, they would overflow a small buffer. */
enum { GIGABIT_PS_PER_BYTE = 8000, LONGEST_BACKLOG_NS = 2000000 };
/* With this many frames in the shaper, the machine is far behind and takes no more from hosts. */
enum { OVERLOAD_FRAMES = MAX_FRAMES / 2 };

static struct host {
    int socket;
    int64_t sent_until_ns;
} *hosts;
static int64_t last_tcp_ns, next_batch_ns, last_sent_ns;

void hosts_start(void)
{
    int on = 1;
    hosts = calloc(shared.header->terminals, sizeof *hosts);
    for (int number = 0; number < shared.header->terminals; number++)
        if (shared.terminals[number].ifindex) {
            int socket = open_packet_socket(shared.terminals[number].ifindex, number, PACKET_VNET_HDR);
            setsockopt(hosts[number].socket = socket, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on);
        }
}

/* Schedules a list of frames for the time when their host sent them. */
static void schedule_frames(struct frame *frames, int terminal, int64_t sent_ns)
{
    struct host *host = &hosts[terminal];
    int64_t ps_per_byte = earlier(shared.uplinks[0].ps_per_byte, GIGABIT_PS_PER_BYTE * shared.header->slowdown);
    for (struct frame *frame; (frame = frames);) {
        frames = frame->next;
        if (frames_in_use() > OVERLOAD_FRAMES) {
            shared.header->sent++; /* so the results show it as lost by the machine */
            frame_free(frame);
            continue;
        }
        host->sent_until_ns = later(host->sent_until_ns, sent_ns);
        frame->trailer = (struct trailer){.due_ns = host->sent_until_ns};
        if (frames && host->sent_until_ns - sent_ns < LONGEST_BACKLOG_NS)
            host->sent_until_ns += bytes_of(frame) * ps_per_byte / 1000;
        schedule_step(frame, FROM_HOST, terminal);
    }
}

/* Reads one batch of packets, since a host could send without end. Returns whether more may wait. */
bool host_receive(int terminal)
{
    static uint8_t packets[RX_BATCH][PACKET_BYTES];
    static _Alignas(struct cmsghdr) char cmsgs[RX_BATCH][64];
    struct virtio_net_hdr headers[RX_BATCH];
    struct mmsghdr messages[RX_BATCH];
    struct iovec iovecs[RX_BATCH][2];
    for (int i = 0; i < RX_BATCH; i++) {
        iovecs[i][0] = (struct iovec){&headers[i], sizeof headers[i]};
        iovecs[i][1] = (struct iovec){packets[i], PACKET_BYTES};
        messages[i].msg_hdr = (struct msghdr){.msg_iov = iovecs[i], .msg_iovlen = 2,
                                              .msg_control = cmsgs[i], .msg_controllen = 64};
    }
    int count = recvmmsg(hosts[terminal].socket, messages, RX_BATCH, MSG_DONTWAIT, NULL);
    int64_t now_ns = run_clock_ns(), machine_ns = clock_ns(CLOCK_MONOTONIC), wall_ns = clock_ns(CLOCK_REALTIME);
    for (int i = 0; i < count && !shared.header->closed; i++) {
        struct cmsghdr *cmsg = CMSG_FIRSTHDR(&messages[i].msg_hdr);
        int length = (int)messages[i].msg_len - sizeof headers[i];
        if (!cmsg || length < ETHERNET_BYTES)
            continue;
        const struct timespec *stamp = (struct timespec *)CMSG_DATA(cmsg); /* the kernel's */
        int64_t sent_ns = run_clock_at(run_clock, machine_ns - (wall_ns - ns_of(stamp)));
        if (sent_ns > now_ns || sent_ns < now_ns - 1000000000) /* the clock waits, or somebody set it */
            sent_ns = now_ns;
        bool is_whole = !(messages[i].msg_hdr.msg_flags & MSG_TRUNC);
        struct frame *frames = is_whole ? cut_into_frames(&headers[i], packets[i], length) : NULL;
        shared.header->too_long += !frames;
        last_sent_ns = now_ns;
        if (frames && is_measured_tcp(frames))
            note_tcp(now_ns);
        schedule_frames(frames, terminal, sent_ns);
    }
    if (count == RX_BATCH) { /* only a socket with a backlog can have overflowed */
        struct tpacket_stats since_last_asked = {0};
        getsockopt(hosts[terminal].socket, SOL_PACKET, PACKET_STATISTICS, &since_last_asked,
                   &(socklen_t){sizeof since_last_asked});
        shared.header->socket_overflows += since_last_asked.tp_drops;
    }
    return count == RX_BATCH;
}

/* Whether no host has sent anything for so long that none of their frames is likely to be under way. */
bool hosts_are_silent(int64_t now_ns)
{
    return now_ns - last_sent_ns > SILENCE_NS * shared.header->slowdown;
}

/* When deliver_to_hosts() should next be called. */
int64_t next_delivery_ns(void)
{
    int64_t due_ns = event_next_ns(HOST_DELIVERIES);
    bool is_batched = due_ns < next_batch_ns && !clock_is_standing();
    return is_batched && plain_tcp_headers(event_first(HOST_DELIVERIES)) ? next_batch_ns : due_ns;
}

/* Sends the first frame that is due, joined with the TCP segments that are due right after it. */
static void deliver_first(int64_t now_ns)
{
    struct frame *frames[MOST_JOINED] = {event_take(HOST_DELIVERIES)}, *first = frames[0];
    struct terminal *terminal = &shared.terminals[first->target];
    struct virtio_net_hdr header = {0};
    struct iovec iovecs[1 + MOST_JOINED] = {{&header, sizeof header}, {first->data, first->length}};
    int count = 1, length = first->length;
    int headers = terminal->offloads ? plain_tcp_headers(first) : 0;
    bool may_join = headers && first->length - headers >= SMALLEST_JOINED_BYTES;
    while (may_join && count < MOST_JOINED && frames[count - 1]->length == first->length &&
           length + first->length < 65536 && event_next_ns(HOST_DELIVERIES) <= now_ns &&
           event_first(HOST_DELIVERIES)->target == first->target &&
           continues_segment(frames[count - 1], event_first(HOST_DELIVERIES), headers)) {
        struct frame *next = frames[count++] = event_take(HOST_DELIVERIES);
        iovecs[count] = (struct iovec){next->data + headers, next->length - headers};
        length += next->length - headers;
    }
    if (count > 1)
        header = join_segments(first, frames[count - 1], length);
    if (headers) {
        next_batch_ns = count > 1 || now_ns - last_tcp_ns < BATCH_NS ? now_ns + BATCH_NS : 0;
        last_tcp_ns = now_ns;
    }
    if (!(first->data[0] & 1)) /* the host knows only one of its terminal's MAC addresses */
        put_be(first->data, terminal->host_address, 6);
    struct msghdr message = {.msg_iov = iovecs, .msg_iovlen = 1 + count};
    bool is_refused = sendmsg(hosts[first->target].socket, &message, MSG_DONTWAIT) < 0;
    for (int i = 0; i < count; i++)
        if (is_refused)
            shared.header->refused_by_hosts += frames[i]->trailer.counted;
        else
            record_delivery(frames[i], first->target, now_ns);
    while (count)
        frame_free(frames[--count]);
}

/* Sends the hosts every frame that is due. */
void deliver_to_hosts(void)
{
    int64_t began_ns = run_clock_ns(), now_ns = began_ns;
    if (next_delivery_ns() > now_ns)
        return;
    /* Frames that fall due meanwhile are left for the next batch, or the batch might never end. */
    for (; event_next_ns(HOST_DELIVERIES) <= began_ns; now_ns = run_clock_ns())
        deliver_first(now_ns);
}
