/* Exchanges frames with the routing daemons of `--app ospf` and `--app isis`. Each port of a router
 * is a TAP device, which _routers/kernel.py has made. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <stdlib.h>
#include <sys/epoll.h>

#include "engine.h"

enum { OSPF = 89, OSPF_HELLO = 1, LLC_BYTES = 3, ISIS_FIRST_HELLO = 15, ISIS_LAST_HELLO = 17 };
enum { FRAMES_PER_TURN = 8 };

static int *taps; /* by link id */

/* Takes copies of the TAP devices' files from the routers' agent, once that has made them all. */
void routers_start(void)
{
    if (taps || !LOAD(shared.header->router_agent))
        return;
    int ports = shared.header->satellites * PORTS, agent = syscall(SYS_pidfd_open, shared.header->router_agent, 0);
    if (agent < 0 || !(taps = calloc(ports, sizeof *taps)))
        die("cannot reach the routers' agent");
    for (int id = 0; id < ports; id++) {
        struct epoll_event interest = {.events = EPOLLIN, .data.fd = FIRST_ROUTER_ENDPOINT + id};
        if (shared.ports[id].tap_file && ((taps[id] = syscall(SYS_pidfd_getfd, agent, shared.ports[id].tap_file, 0)) < 0 ||
                                          epoll_ctl(poller, EPOLL_CTL_ADD, taps[id], &interest)))
            die("cannot take a router's interface");
    }
    close(agent);
}

static bool is_hello(const struct frame *frame)
{
    const uint8_t *packet = frame->data + ETHERNET_BYTES;
    if (get_be(frame->data + 12, 2) == 0x0800)
        return packet[9] == OSPF && packet[4 * (packet[0] & 0xf) + 1] == OSPF_HELLO;
    int type = packet[LLC_BYTES + 4] & 0x1f;
    return packet[0] == 0xfe && type >= ISIS_FIRST_HELLO && type <= ISIS_LAST_HELLO;
}

/* Puts a router's frame on link `id`. A run starts in the steady state, so the first flooding, before
 * time 0, meets only the link's delay. */
static void send_on_link(struct frame *frame, int id, int64_t now_ns)
{
    struct header *header = shared.header;
    const struct link *link = &shared.links[id];
    frame->trailer = (struct trailer){
        .born_ns = now_ns, .due_ns = now_ns, .burst = NOBODY, .is_routers = true, .magic = TRAILER_MAGIC};
    if (!(frame->data[0] & 1)) /* the routers use no ARP */
        put_be(frame->data, ROUTER_MAC + link->peer / PORTS, 6);
    if (!header->start_ns || now_ns < header->start_ns) {
        frame->trailer.due_ns += link->delay_ns;
        schedule_step(frame, TO_SWITCH, link->peer);
        return;
    }
    enum router_message kind = is_hello(frame) ? HELLOS : LINK_STATE;
    header->router_packets[kind]++;
    header->router_bytes[kind] += bytes_of(frame);
    schedule_step(frame, TO_LINK, id);
}

/* Reads what a router has sent out of the port with link id `id`. Returns whether more may wait. */
bool router_receive(int id)
{
    for (int count = 0; count < FRAMES_PER_TURN; count++) {
        struct frame *frame = frame_new();
        int length = frame->length = read(taps[id], frame->data, FRAME_BYTES - sizeof frame->trailer);
        if (length > ETHERNET_BYTES && shared.links[id].up)
            send_on_link(frame, id, run_clock_ns());
        else
            frame_free(frame);
        if (length <= 0)
            return false;
    }
    return true;
}

/* Hands a frame that has crossed a link to the router at the port with link id `id`. If a link is
 * being captured, the frame then goes on to the switch, because tcpdump listens on the way there. */
void to_router(struct frame *frame, int id)
{
    if (write(taps[id], frame->data, frame->length) > 0) /* an interface that is down takes nothing */
        run_clock->stirs[id / PORTS]++;
    if (shared.header->captures_routers)
        to_switch(frame, id);
    else
        frame_free(frame);
}
