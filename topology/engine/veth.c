/* A trunk that is a veth pair. The shaper's end is a packet socket, so each frame passes the kernel
 * on its way to the switches and again on its way back. */
#define _GNU_SOURCE
#include <linux/if_packet.h>
#include <sys/socket.h>

#include "engine.h"

static int sender, receivers[MAX_TRUNKS], tx_count;
static struct sockaddr_ll addresses[MAX_TRUNKS];
static struct frame *tx_batch[BATCH];
static struct mmsghdr tx_messages[BATCH];
static struct iovec tx_iovecs[BATCH];

void veth_start(void)
{
    int buffer_bytes = 16 << 20;
    if ((sender = socket(AF_PACKET, SOCK_RAW, 0)) < 0)
        die("cannot open a packet socket");
    setsockopt(sender, SOL_SOCKET, SO_SNDBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
    for (int trunk = 0; trunk < shared.header->trunks; trunk++) {
        int ifindex = shared.header->trunk_ifindex[trunk];
        addresses[trunk] = (struct sockaddr_ll){.sll_family = AF_PACKET, .sll_ifindex = ifindex};
        receivers[trunk] = open_packet_socket(ifindex, ~trunk, PACKET_AUXDATA);
    }
}

void veth_flush(void)
{
    /* A frame that the kernel refuses is skipped. The results show it as lost by the machine. */
    for (int done = 0, sent; done < tx_count; done += sent > 0 ? sent : 1)
        sent = sendmmsg(sender, tx_messages + done, tx_count - done, 0);
    while (tx_count)
        frame_free(tx_batch[--tx_count]);
}

/* Queues a frame whose tagged form begins VIRTIO_BYTES into its headroom. */
void veth_send(int trunk, struct frame *frame, int length)
{
    tx_iovecs[tx_count] = (struct iovec){frame->headroom + VIRTIO_BYTES, length};
    tx_messages[tx_count].msg_hdr = (struct msghdr){.msg_name = &addresses[trunk],
                                                    .msg_namelen = sizeof addresses[trunk],
                                                    .msg_iov = &tx_iovecs[tx_count],
                                                    .msg_iovlen = 1};
    tx_batch[tx_count++] = frame;
    if (tx_count == BATCH)
        veth_flush();
}

/* Reads a trunk until it is empty; flow control limits what it holds. The kernel has taken each
 * frame's VLAN tag off, and reports the tag beside the frame. */
void veth_receive(int trunk, trunk_reader *take)
{
    static struct frame *batch[BATCH];
    static _Alignas(struct cmsghdr) char cmsgs[BATCH][64];
    struct mmsghdr messages[BATCH];
    struct iovec iovecs[BATCH];
    for (int count = BATCH; count == BATCH;) {
        for (int i = 0; i < BATCH; i++) {
            if (!batch[i])
                batch[i] = frame_new();
            iovecs[i] = (struct iovec){batch[i]->data, FRAME_BYTES};
            messages[i].msg_hdr = (struct msghdr){.msg_iov = &iovecs[i], .msg_iovlen = 1,
                                                  .msg_control = cmsgs[i], .msg_controllen = 64};
        }
        count = recvmmsg(receivers[trunk], messages, BATCH, MSG_DONTWAIT, NULL);
        int64_t now_ns = run_clock_ns();
        for (int i = 0; i < count; i++) {
            struct cmsghdr *cmsg = CMSG_FIRSTHDR(&messages[i].msg_hdr);
            if (!cmsg || messages[i].msg_len < ETHERNET_BYTES)
                continue;
            batch[i]->length = messages[i].msg_len;
            int tag = ((struct tpacket_auxdata *)CMSG_DATA(cmsg))->tp_vlan_tci;
            take(batch[i], trunk, tag, now_ns, now_ns);
            batch[i] = NULL;
        }
    }
}
