/* The link engine's main loop: it takes frames from hosts and switches, runs the events that are
 * due, and sleeps. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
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

#include "engine.h"

enum { IDLE_NS = 10000000, STANDING_NS = 400000, EVENTS_PER_FLUSH = 256 };
enum { HUGE_PAGE = 2 << 20, HUGE_BYTES = 32 * HUGE_PAGE };
enum { POPULATE_WRITE = 23, COLLAPSE = 25 }; /* for madvise(); older C libraries lack the names */
#define VHOST_SIGNAL INT32_MIN

struct tables shared;
uint8_t *shared_memory;
/* It reports an "endpoint": n for terminal n's host, ~n for veth trunk n, or VHOST_SIGNAL. */
static int poller;

_Noreturn void die(const char *what)
{
    fprintf(stderr, "link engine: %s (%s)\n", what, strerror(errno));
    exit(1);
}

static void *map_file(int file, off_t *size)
{
    struct stat status;
    void *memory = fstat(file, &status) ? MAP_FAILED
                       : mmap(NULL, *size = status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (memory == MAP_FAILED)
        die("cannot map the shared memory");
    return memory;
}

/* Maps the frames again, and puts the first of them into transparent huge pages if the kernel can.
 * A fast flow has thousands of frames under way, and each would miss the processor's TLB. */
static void use_huge_pages(int file, off_t size)
{
    uintptr_t room = (uintptr_t)mmap(NULL, size + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    void *aligned = (void *)((room + HUGE_PAGE - 1) & -(uintptr_t)HUGE_PAGE);
    if (room == (uintptr_t)MAP_FAILED ||
        mmap(aligned, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0) != aligned)
        return;
    munmap(shared_memory, size);
    shared_memory = aligned;
    madvise(aligned, HUGE_BYTES, POPULATE_WRITE);
    madvise(aligned, HUGE_BYTES, COLLAPSE);
}

static void map_tables(int file)
{
    off_t size;
    struct header *header = map_file(file, &size);
    shared.header = header;
    shared.links = (struct link *)(header + 1);
    shared.uplinks = shared.links + header->satellites * PORTS;
    shared.terminals = (struct terminal *)(shared.uplinks + header->satellites);
    shared.bursts = (struct burst *)(shared.terminals + header->terminals);
    shared.legs = (int64_t *)(shared.bursts + header->bursts);
    shared.access_links = (struct access_link *)(shared.legs + header->nodes * header->nodes);
    shared.access_points = (struct access_point *)(shared.access_links + header->access_links);
    if ((char *)(shared.access_points + header->access_points) - (char *)header != size)
        die("built for another version of miniorbit; install it again");
    shared_memory = map_file(header->memory_file, &size);
    if (header->uses_vhost)
        use_huge_pages(header->memory_file, size);
}

/* Opens a packet socket on an interface, with one more option of SOL_PACKET set, and watches it. */
int open_packet_socket(int ifindex, int endpoint, int option)
{
    int on = 1, buffer_bytes = 16 << 20, port = socket(AF_PACKET, SOCK_RAW, 0);
    struct sockaddr_ll address = {
        .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = ifindex};
    struct epoll_event interest = {.events = EPOLLIN, .data.fd = endpoint};
    if (port < 0 || setsockopt(port, SOL_PACKET, PACKET_IGNORE_OUTGOING, &on, sizeof on) ||
        setsockopt(port, SOL_PACKET, option, &on, sizeof on) ||
        bind(port, (struct sockaddr *)&address, sizeof address) ||
        epoll_ctl(poller, EPOLL_CTL_ADD, port, &interest))
        die("cannot open a packet socket");
    setsockopt(port, SOL_SOCKET, SO_RCVBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
    setsockopt(port, SOL_SOCKET, SO_SNDBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
    return port;
}

/* Runs the model's events that are due, as far as the trunks' flow control allows. */
static void run_due_events(int64_t now_ns)
{
    for (int count = 1;; count++) {
        enum event_queue queue = next_model_queue();
        int64_t due_ns = event_next_ns(queue);
        if (due_ns > now_ns || !window_allows(due_ns)) {
            shared.header->behind_ns = later(now_ns - due_ns, 0);
            break;
        }
        if (count % EVENTS_PER_FLUSH == 0) { /* a long batch must not keep the others waiting */
            trunks_flush();
            deliver_to_hosts();
        }
        struct frame *frame = event_take(queue);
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
            to_switch(frame, frame->target);
            break;
        case FROM_SWITCH:
            from_switch(frame, frame->target);
            break;
        case LINK_FREE:
            serve_next(frame);
            break;
        case FROM_MODEM:
            from_modem(frame);
            break;
        case AT_MODEM:
            at_modem(frame);
            break;
        case AT_GATEWAY:
            relay(frame);
            break;
        default:
            /* TO_TERMINAL: no host receives this frame, so only record its arrival. That is when it
             * is due or when it really left the last switch, whichever is later. */
            record_delivery(frame, frame->target, later(due_ns, frame->switched_ns));
            frame_free(frame);
        }
    }
    trunks_flush();
}

/* Reads every trunk and host that has frames, and returns whether more may be waiting. */
static bool receive_all(void)
{
    struct epoll_event ready[BATCH];
    int count = epoll_wait(poller, ready, BATCH, 0);
    bool more = count == BATCH;
    for (int i = 0; i < count; i++) {
        int endpoint = ready[i].data.fd;
        if (endpoint >= 0)
            more |= host_receive(endpoint);
        else if (endpoint != VHOST_SIGNAL)
            veth_receive(~endpoint);
    }
    if (shared.header->uses_vhost)
        vhost_receive(run_clock_ns());
    trunks_update_window();
    return more;
}

/* Naps are longer while only sessions send, whose frames no host waits for. They are not longer with
 * priority queues, which cannot give a late frame its true place, nor while the switches are behind. */
static int64_t extra_nap_ns(int64_t now_ns, int64_t oldest_work_ns)
{
    const struct header *header = shared.header;
    bool is_on_time = oldest_work_ns >= now_ns - header->window_ns - header->extra_nap_ns;
    bool may_be_long = header->uses_vhost && !header->priority_queues && hosts_are_silent(now_ns);
    return may_be_long && is_on_time ? header->extra_nap_ns : 0;
}

/* Sleeps until there is work. Waking up costs more than handling a frame, above all in a virtual
 * machine. So while traffic flows, the engine takes a "nap": it sleeps for `nap_ns` without
 * watching its sockets, then handles everything that is due. A delivery to a host ends a nap
 * early. */
static void wait_for_work(int64_t woke_ns, struct progress progress)
{
    int64_t due_ns = progress.next_event_ns, nap_ends_ns = woke_ns + shared.header->nap_ns + progress.extra_nap_ns;
    bool naps = shared.header->nap_ns && (progress.at_switches_ns != NEVER || due_ns < nap_ends_ns);
    if (due_ns < woke_ns) /* flow control holds the engine back, so look for frames again soon */
        nap_ends_ns = woke_ns + shared.header->nap_ns / 4;
    int64_t until_ns = naps ? nap_ends_ns : window_allows(due_ns) ? due_ns : NEVER;
    until_ns = earlier(until_ns, next_delivery_ns());
    int64_t now_ns = run_clock_ns(), wait_ns = until_ns - now_ns;
    /* Wake in time to move the clock's limit on. At the limit, leave the processor to the others. */
    if (LOAD(run_clock->may_wait) && until_ns > run_clock->limit_ns)
        wait_ns = later(run_clock->limit_ns - now_ns - STANDING_NS, STANDING_NS);
    struct timespec wait = {0, earlier(wait_ns, IDLE_NS)};
    bool needs_signal = shared.header->uses_vhost && !naps;
    if (wait_ns > 0 && !(needs_signal && vhost_want_interrupts(true)))
        ppoll(&(struct pollfd){poller, POLLIN, 0}, !naps, &wait, NULL);
    if (needs_signal)
        vhost_want_interrupts(false);
}

/* The entry point, which process.py calls through ctypes. `tables_file` is the file descriptor of
 * the shared memory. Runs until the process is killed. */
int link_engine_main(int tables_file)
{
    map_tables(tables_file);
    timekeeper_start();
    poller = epoll_create1(0);
    struct epoll_event signal = {.events = EPOLLIN | EPOLLET, .data.fd = VHOST_SIGNAL};
    epoll_ctl(poller, EPOLL_CTL_ADD, shared.header->signal_file, &signal);
    hosts_start();
    trunks_start();
    links_start();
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
        int64_t now_ns = run_clock_ns();
        /* Before any frame wakes a forwarding thread, the machine is most often quiet. */
        struct progress progress = {.slowest_thread = LOAD(run_clock->may_wait) ? slowest_thread(now_ns) : NOBODY};
        announce_hosts(now_ns);
        run_due_events(now_ns);
        progress.next_event_ns = event_next_ns(next_model_queue());
        progress.next_delivery_ns = event_next_ns(HOST_DELIVERIES);
        progress.at_switches_ns = oldest_at_switches_ns(&progress.trunk);
        progress.extra_nap_ns = extra_nap_ns(now_ns, earlier(progress.at_switches_ns, progress.next_event_ns));
        trunks_widen_window(progress.extra_nap_ns);
        keep_time(progress);
        if (!more)
            wait_for_work(now_ns, progress);
    }
}
