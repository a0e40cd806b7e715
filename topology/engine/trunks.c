/* The way to the switches. Many satellite ports share a trunk; a VLAN tag names the port.
 *
 * Flow control: frames pass a trunk in order, so when one is back, all before it are through. If
 * none comes back, a marker frame is sent after them. The engine runs at most a short window ahead
 * of the oldest frame that is still out. So a stalled switch makes frames late, but neither loses
 * them nor mixes up their order in a queue. */
#define _GNU_SOURCE
#include <linux/if_packet.h>
#include <string.h>
#include <sys/socket.h>

#include "engine.h"

enum { MAX_OUT = 512 };
enum { NAPS_BEFORE_MARKER = 2, MARKER_RETRY_NS = 200000000 };

static struct trunk {
    struct flight {
        int64_t serial, due_ns, sent_ns;
    } out[MAX_OUT]; /* a ring */
    int first, count;
    int64_t marker_serial, marker_sent_ns;
    struct sockaddr_ll address;
} trunks[MAX_TRUNKS];
static int64_t serial;
static int64_t oldest_ns = NEVER;
static bool crowded;

static int sender, outbox_size;
static struct frame *outbox[BATCH];
static struct mmsghdr messages[BATCH];
static struct iovec parts[BATCH];

void trunks_start(void)
{
    int buffer_bytes = 16 << 20;
    if ((sender = socket(AF_PACKET, SOCK_RAW, 0)) < 0)
        die("cannot open a packet socket");
    setsockopt(sender, SOL_SOCKET, SO_SNDBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
    for (int i = 0; i < shared.header->trunks; i++)
        trunks[i].address = (struct sockaddr_ll){.sll_family = AF_PACKET,
                                                 .sll_ifindex = shared.header->trunk_ifindex[i]};
}

static void flush_outbox(void)
{
    /* A frame that the kernel refuses is skipped. The results show it as lost by the machine. */
    for (int done = 0, sent; done < outbox_size; done += sent > 0 ? sent : 1)
        sent = sendmmsg(sender, messages + done, outbox_size - done, 0);
    while (outbox_size)
        frame_free(outbox[--outbox_size]);
}

static void post(struct trunk *trunk, struct frame *frame, int tag)
{
    frame->trailer.serial = ++serial;
    memcpy(frame->data + frame->length, &frame->trailer, sizeof frame->trailer);
    uint8_t *start = (uint8_t *)frame + offsetof(struct frame, headroom);
    memmove(start, frame->data, 12);
    put(start + 12, 0x81000000 | tag, TAG_BYTES);
    parts[outbox_size] = (struct iovec){start, TAG_BYTES + frame->length + sizeof frame->trailer};
    messages[outbox_size].msg_hdr = (struct msghdr){.msg_name = &trunk->address,
                                                    .msg_namelen = sizeof trunk->address,
                                                    .msg_iov = &parts[outbox_size],
                                                    .msg_iovlen = 1};
    outbox[outbox_size++] = frame;
    if (outbox_size == BATCH)
        flush_outbox();
}

bool window_allows(int64_t due_ns)
{
    return !crowded && due_ns - shared.header->window_ns <= oldest_ns;
}

bool frames_at_switches(void)
{
    return oldest_ns != NEVER;
}

void to_switch(struct frame *frame, int link, int64_t now_ns)
{
    static int64_t front_ns;
    struct trunk *trunk = &trunks[shared.links[link].trunk];
    front_ns = later(front_ns, frame->trailer.due_ns);
    /* Nobody waits for a frame that its trip to a controller has made late: see ledger.c. */
    int64_t due_ns = frame->trailer.detoured ? front_ns : frame->trailer.due_ns;
    post(trunk, frame, link / VLANS_USED << 13 | (link % VLANS_USED + 1));
    trunk->out[(trunk->first + trunk->count++) % MAX_OUT] = (struct flight){serial, due_ns, now_ns};
    oldest_ns = earlier(oldest_ns, due_ns);
    crowded |= trunk->count == MAX_OUT;
}

static bool needs_marker(const struct trunk *trunk, int64_t now_ns)
{
    const struct flight *oldest = &trunk->out[trunk->first];
    if (!trunk->count)
        return false;
    if (trunk->marker_serial > oldest->serial)
        return now_ns - trunk->marker_sent_ns > MARKER_RETRY_NS;
    return now_ns - oldest->sent_ns >= NAPS_BEFORE_MARKER * shared.header->nap_ns;
}

static void send_marker(struct trunk *trunk, int64_t now_ns)
{
    struct frame *marker = frame_new();
    memcpy(marker->data, (uint8_t[]){2, 0, 0, 0, 0, 0, 6, 0, 0, 0, 0, 0, 0x88, 0xb5}, 14);
    marker->length = ETHERNET_BYTES;
    marker->trailer = (struct trailer){.magic = TRAILER_MAGIC};
    post(trunk, marker, MARKER_VLAN);
    trunk->marker_serial = serial;
    trunk->marker_sent_ns = now_ns;
}

void trunks_flush(int64_t now_ns)
{
    for (struct trunk *trunk = trunks; trunk < trunks + shared.header->trunks; trunk++)
        if (needs_marker(trunk, now_ns))
            send_marker(trunk, now_ns);
    flush_outbox();
}

static void confirm(struct trunk *back, int64_t up_to_serial)
{
    for (; back->count && back->out[back->first].serial <= up_to_serial; back->count--)
        back->first = (back->first + 1) % MAX_OUT;
    oldest_ns = NEVER;
    crowded = false;
    for (struct trunk *trunk = trunks; trunk < trunks + shared.header->trunks; trunk++) {
        oldest_ns = earlier(oldest_ns, trunk->count ? trunk->out[trunk->first].due_ns : NEVER);
        crowded |= trunk->count == MAX_OUT;
    }
}

void from_trunk(struct frame *frame, int number, int tag, int64_t now_ns)
{
    int vlan = tag & 0xfff, link = (tag >> 13) * VLANS_USED + vlan - 1;
    int rest = frame->length - (int)sizeof frame->trailer;
    if (rest >= ETHERNET_BYTES)
        memcpy(&frame->trailer, frame->data + rest, sizeof frame->trailer);
    if (rest >= ETHERNET_BYTES && frame->trailer.magic == TRAILER_MAGIC) {
        confirm(&trunks[number], frame->trailer.serial);
        frame->length = rest;
        /* A controller may hand back a stamp that it should not; never go by one in the future. */
        int64_t due_ns = frame->trailer.due_ns;
        if (!shared.header->keeps_time || due_ns <= 0 || due_ns > now_ns)
            frame->trailer.due_ns = now_ns;
    } else { /* a controller made this frame */
        frame->trailer = (struct trailer){
            .born_ns = now_ns, .due_ns = now_ns, .burst = NOBODY, .magic = TRAILER_MAGIC};
    }
    if (!vlan || vlan > VLANS_USED || link >= shared.header->satellites * PORTS ||
        frame->length + sizeof frame->trailer > FRAME_BYTES) {
        frame_free(frame);
        return;
    }
    /* OVS sorts each batch by flow. The agenda puts the frames back in order of time. */
    frame->errand = FROM_SWITCH;
    frame->target = link;
    frame->switched_ns = now_ns;
    agenda_add(frame);
}
