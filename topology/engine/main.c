/* The link engine's main loop, and the sockets that it listens on: one for each trunk and host. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "engine.h"

enum { IDLE_NS = 10000000 };

struct tables shared;
static int poller, *sockets; /* Indexed by endpoint: terminal n is at n, and trunk n is at ~n. */

_Noreturn void die(const char *what)
{
    fprintf(stderr, "link engine: %s (%s)\n", what, strerror(errno));
    exit(1);
}

static int64_t clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static void map_tables(int file)
{
    struct stat status;
    if (fstat(file, &status))
        die("no shared tables");
    struct header *header = mmap(NULL, status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (header == MAP_FAILED)
        die("cannot map the shared tables");
    shared.header = header;
    shared.links = (struct link *)(header + 1);
    shared.uplinks = shared.links + header->satellites * PORTS;
    shared.terminals = (struct terminal *)(shared.uplinks + header->satellites);
    shared.bursts = (struct burst *)(shared.terminals + header->terminals);
    if ((char *)(shared.bursts + header->bursts) - (char *)header != status.st_size)
        die("built for another version of miniorbit; install it again");
}

/* Opens a packet socket on an interface. With each frame, a trunk's socket reports the VLAN tag and
 * a host's socket reports the time of arrival. */
static void open_port(int ifindex, int endpoint)
{
    int on = 1, buffer_bytes = 16 << 20;
    int port = sockets[endpoint] = socket(AF_PACKET, SOCK_RAW, 0);
    struct sockaddr_ll address = {
        .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = ifindex};
    struct epoll_event interest = {.events = EPOLLIN, .data.fd = endpoint};
    if (port < 0 || setsockopt(port, SOL_PACKET, PACKET_IGNORE_OUTGOING, &on, sizeof on) ||
        (endpoint < 0 ? setsockopt(port, SOL_PACKET, PACKET_AUXDATA, &on, sizeof on)
                 : setsockopt(port, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on)) ||
        bind(port, (struct sockaddr *)&address, sizeof address) ||
        epoll_ctl(poller, EPOLL_CTL_ADD, port, &interest))
        die("cannot open a packet socket");
    setsockopt(port, SOL_SOCKET, SO_RCVBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
    setsockopt(port, SOL_SOCKET, SO_SNDBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
}

/* Sends the hosts every frame that is due, with the destination MAC address that the host knows. */
static void deliver_to_hosts(void)
{
    for (int64_t now_ns; event_next_ns(HOST_DELIVERIES) <= (now_ns = clock_ns(CLOCK_MONOTONIC));) {
        struct frame *frame = event_take(HOST_DELIVERIES);
        record_delivery(frame, frame->target, now_ns);
        if (!(frame->data[0] & 1))
            put_be(frame->data, shared.terminals[frame->target].host_address, 6);
        send(sockets[frame->target], frame->data, frame->length, MSG_DONTWAIT);
        frame_free(frame);
    }
}

/* Runs the model's events that are due, as far as the trunks' flow control allows. */
static void run_due_events(int64_t now_ns)
{
    for (int64_t due_ns;
         (due_ns = event_next_ns(MODEL_EVENTS)) <= now_ns && window_allows(due_ns);) {
        struct frame *frame = event_take(MODEL_EVENTS);
        switch (frame->next_step) {
        case FROM_HOST:
            from_terminal(frame, frame->target, NOBODY, due_ns);
            break;
        case NEXT_OF_BURST:
            burst_send(frame);
            break;
        case TO_UPLINK:
            enter_uplink(frame);
            break;
        case TO_SWITCH:
            to_switch(frame, frame->target, now_ns);
            break;
        case FROM_SWITCH:
            from_switch(frame, frame->target);
            break;
        case LINK_FREE:
            serve_next(frame);
            break;
        default:
            /* TO_TERMINAL: no host receives this frame, so only record its arrival. That is when it
             * is due or when it really left the last switch, whichever is later. */
            record_delivery(frame, frame->target, later(due_ns, frame->switched_ns));
            frame_free(frame);
        }
    }
    trunks_flush(now_ns);
}

/* Schedules a host's frame for the time when it was sent. `at` is the kernel's timestamp. */
static void from_host(struct frame *frame, int terminal, const struct timespec *at, int64_t now_ns)
{
    int64_t age_ns = clock_ns(CLOCK_REALTIME) - (at->tv_sec * 1000000000LL + at->tv_nsec);
    if (age_ns < 0 || age_ns > 1000000000) /* somebody set the clock */
        age_ns = 0;
    if (shared.header->closed || frame->length + sizeof frame->trailer > FRAME_BYTES) {
        frame_free(frame);
        return;
    }
    frame->trailer = (struct trailer){.due_ns = now_ns - age_ns};
    frame->next_step = FROM_HOST;
    frame->target = terminal;
    event_add(frame);
}

/* Reads one batch of frames from a host or a trunk. Returns whether more may be waiting. */
static bool receive(int endpoint)
{
    static struct frame *rx_batch[BATCH];
    static _Alignas(struct cmsghdr) char cmsgs[BATCH][64];
    struct mmsghdr messages[BATCH];
    struct iovec iovecs[BATCH];
    for (int i = 0; i < BATCH; i++) {
        if (!rx_batch[i])
            rx_batch[i] = frame_new();
        iovecs[i] = (struct iovec){rx_batch[i]->data, FRAME_BYTES};
        messages[i].msg_hdr = (struct msghdr){.msg_iov = &iovecs[i], .msg_iovlen = 1,
                                              .msg_control = cmsgs[i], .msg_controllen = 64};
    }
    int count = recvmmsg(sockets[endpoint], messages, BATCH, MSG_DONTWAIT, NULL);
    int64_t now_ns = clock_ns(CLOCK_MONOTONIC);
    for (int i = 0; i < count; i++) {
        struct cmsghdr *cmsg = CMSG_FIRSTHDR(&messages[i].msg_hdr);
        if (!cmsg || messages[i].msg_len < ETHERNET_BYTES)
            continue;
        rx_batch[i]->length = messages[i].msg_len;
        if (endpoint < 0)
            from_trunk(rx_batch[i], ~endpoint,
                       ((struct tpacket_auxdata *)CMSG_DATA(cmsg))->tp_vlan_tci, now_ns);
        else
            from_host(rx_batch[i], endpoint, (struct timespec *)CMSG_DATA(cmsg),
                      clock_ns(CLOCK_MONOTONIC));
        rx_batch[i] = NULL;
    }
    return count == BATCH;
}

/* Reads every socket that is ready, and returns whether more may be waiting. A trunk is read until
 * it is empty, since flow control limits what it holds. A host could send without end, so only one
 * batch is read from each host. */
static bool receive_all(void)
{
    struct epoll_event ready[BATCH];
    int count = epoll_wait(poller, ready, BATCH, 0);
    bool more = count == BATCH;
    for (int i = 0; i < count; i++) {
        int endpoint = ready[i].data.fd;
        if (endpoint >= 0)
            more |= receive(endpoint);
        else
            while (receive(endpoint)) {}
    }
    return more;
}

/* Sleeps until there is work. Waking up costs more than handling a frame, above all in a virtual
 * machine. So while traffic flows, the engine takes a "nap": it sleeps for `nap_ns` without
 * watching its sockets, then handles everything that is due. A delivery to a host ends a nap
 * early. */
static void wait_for_work(int64_t woke_ns)
{
    int64_t due_ns = event_next_ns(MODEL_EVENTS), nap_ends_ns = woke_ns + shared.header->nap_ns;
    bool naps = shared.header->nap_ns && (frames_at_switches() || due_ns < nap_ends_ns);
    int64_t until_ns = naps ? nap_ends_ns : window_allows(due_ns) ? due_ns : NEVER;
    int64_t wait_ns =
        earlier(until_ns, event_next_ns(HOST_DELIVERIES)) - clock_ns(CLOCK_MONOTONIC);
    struct timespec wait = {0, earlier(wait_ns, IDLE_NS)};
    if (wait_ns > 0)
        ppoll(&(struct pollfd){poller, POLLIN, 0}, !naps, &wait, NULL);
}

/* The entry point, which process.py calls through ctypes. `tables_file` is the file descriptor of
 * the shared memory. Runs until the process is killed. */
int link_engine_main(int tables_file)
{
    map_tables(tables_file);
    poller = epoll_create1(0);
    int trunks = shared.header->trunks;
    sockets = (int *)calloc(trunks + shared.header->terminals, sizeof *sockets) + trunks;
    for (int number = 0; number < trunks; number++)
        open_port(shared.header->trunk_ifindex[number], ~number);
    for (int number = 0; number < shared.header->terminals; number++)
        if (shared.terminals[number].ifindex)
            open_port(shared.terminals[number].ifindex, number);
    trunks_start();
    ledgers_start(shared.header->satellites * (PORTS + 1));
    /* Ask for exact timers and real-time priority. If either is refused, frames are later, and the
     * results say by how much. */
    prctl(PR_SET_TIMERSLACK, 1);
    sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 2});
    setvbuf(stdout, NULL, _IOLBF, 0);

    for (bool started = false;;) {
        if (!started && (started = shared.header->start_ns))
            sessions_start();
        deliver_to_hosts();
        bool more = receive_all();
        int64_t now_ns = clock_ns(CLOCK_MONOTONIC);
        announce_hosts(now_ns);
        run_due_events(now_ns);
        if (!more)
            wait_for_work(now_ns);
    }
}
