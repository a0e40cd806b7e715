/* The shaper's main loop: it takes frames from hosts and switches, runs the events that are
 * due, and sleeps. */
#define _GNU_SOURCE
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/prctl.h>

#include "engine.h"

enum { IDLE_NS = 10000000, STANDING_NS = 400000, EVENTS_PER_FLUSH = 256 };
enum { SHORT_NAP_NS = DELIVERY_PATIENCE_NS / 2, SHORT_NAPS_FOR_NS = 1000000000, URGENT_NAP_NS = 100000 };
#define VHOST_SIGNAL INT32_MIN /* an endpoint: see `poller` */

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
        take_step(event_take(queue));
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
        if (endpoint >= FIRST_ROUTER_ENDPOINT)
            more |= router_receive(endpoint - FIRST_ROUTER_ENDPOINT);
        else if (endpoint >= 0)
            more |= host_receive(endpoint);
        else if (endpoint != VHOST_SIGNAL)
            veth_receive(~endpoint, from_trunk);
    }
    if (shared.header->uses_vhost)
        vhost_receive(run_clock_ns(), from_trunk);
    trunks_update_window();
    return more;
}

/* Naps are longer while only sessions send, whose frames no host waits for. They are not longer with
 * priority queues or managed queues, which cannot give a late frame its true place, nor while the
 * switches are behind. */
static int64_t extra_nap_ns(int64_t now_ns, int64_t oldest_work_ns)
{
    const struct header *header = shared.header;
    bool is_on_time = oldest_work_ns >= now_ns - header->window_ns - header->extra_nap_ns;
    bool is_plain = !header->priority_queues && !header->has_managed_queues;
    bool may_be_long = header->uses_vhost && is_plain && hosts_are_silent(now_ns);
    return may_be_long && is_on_time ? header->extra_nap_ns : 0;
}

/* Whether a nap has lately made a host's frame late. That happens where the frame's last link has
 * almost no delay, as a dish's may have: the frame is then overdue as soon as it has left the link. */
static bool naps_delay_hosts(int64_t now_ns, int64_t delivery_ns)
{
    static int64_t until_ns;
    if (delivery_ns < now_ns - SHORT_NAP_NS)
        until_ns = now_ns + SHORT_NAPS_FOR_NS;
    return now_ns < until_ns;
}

/* Sleeps until there is work. Waking up costs more than handling a frame, above all in a virtual
 * machine. So while traffic flows, the shaper takes a "nap": it sleeps for `nap_ns` without
 * watching its sockets, then handles everything that is due. A delivery to a host ends a nap
 * early. */
static void wait_for_work(int64_t woke_ns, struct progress progress)
{
    int64_t due_ns = progress.next_event_ns, nap_ends_ns = woke_ns + shared.header->nap_ns + progress.extra_nap_ns;
    bool naps = shared.header->nap_ns && (progress.at_switches_ns != NEVER || due_ns < nap_ends_ns);
    if (due_ns < woke_ns) /* flow control holds the shaper back, so look for frames again soon */
        nap_ends_ns = woke_ns + shared.header->nap_ns / 4;
    else if (naps_delay_hosts(woke_ns, next_delivery_ns()))
        nap_ends_ns = earlier(nap_ends_ns, later(due_ns, woke_ns + SHORT_NAP_NS));
    if (progress.urgent_ns < nap_ends_ns)
        nap_ends_ns = earlier(nap_ends_ns, later(progress.urgent_ns, run_clock_ns() + URGENT_NAP_NS));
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
    satellites_start();
    /* Ask for exact timers and real-time priority. If either is refused, frames are later, and the
     * results say by how much. */
    prctl(PR_SET_TIMERSLACK, 1);
    sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 2});
    setvbuf(stdout, NULL, _IOLBF, 0);

    for (bool started = false;;) {
        if (!started && (started = shared.header->start_ns))
            sessions_start();
        routers_start();
        deliver_to_hosts();
        bool more = receive_all();
        int64_t now_ns = run_clock_ns();
        /* Before any frame wakes a forwarding thread, the machine is most often quiet. */
        struct progress progress = {.slowest_thread = NOBODY};
        if (LOAD(run_clock->may_wait))
            progress.slowest_thread = slowest_thread(now_ns, clock_is_standing(), tcp_is_sending(now_ns));
        announce_hosts(now_ns);
        run_due_events(now_ns);
        progress.next_event_ns = event_next_ns(next_model_queue());
        progress.next_delivery_ns = event_next_ns(HOST_DELIVERIES);
        progress.at_switches_ns = oldest_at_switches_ns(&progress.trunk);
        progress.urgent_trunk = NOBODY;
        progress.urgent_ns = earlier(urgent_at_switches_ns(&progress.urgent_trunk), event_next_ns(URGENT_FRAMES));
        progress.extra_nap_ns = extra_nap_ns(now_ns, earlier(progress.at_switches_ns, progress.next_event_ns));
        trunks_widen_window(progress.extra_nap_ns);
        keep_time(progress);
        if (!more)
            wait_for_work(now_ns, progress);
    }
}
