/* The types and functions that the shaper's source files share. */
#pragma once
#include <linux/virtio_net.h>
#include <stdbool.h>
#include <stddef.h>
#include <time.h>

#include "run_clock.h"
#include "tables.h"
#include "trailer.h"
#include "vhost.h"

enum { VIRTIO_BYTES = 12, TAG_BYTES = 4, ETHERNET_BYTES = 14, FRAME_BYTES = 1728, BATCH = 64 };
enum { NSH_BYTES = 24 }; /* a header with the packet's path: see ryu_apps/runtime/_nsh.py */
enum { FIRST_IP = 0x0a000001 }; /* terminal n has this IP address plus n */
enum { SERIAL_SHIFT = 21, SERIAL_MASK = 7, TERMINAL_MASK = (1 << SERIAL_SHIFT) - 1 }; /* in a MAC address */
#define NEVER INT64_MAX
/* A waiting clock runs on for at most LEASE_NS without the shaper, and for at most
 * DELIVERY_PATIENCE_NS beyond the time of a frame that a host has not got yet. */
enum { LEASE_NS = 8000000, DELIVERY_PATIENCE_NS = 400000 };

/* What happens to a frame when its time, `trailer.due_ns`, comes. A timer is an empty frame whose
 * step is NEXT_OF_BURST (send a burst's next packet) or LINK_FREE (serve a link's queues). TO_HOST
 * delivers to a Mininet host. TO_TERMINAL only records the arrival of a frame that no host
 * receives. */
enum next_step {
    FROM_HOST, NEXT_OF_BURST, FROM_MODEM, TO_LINK, TO_UPLINK, TO_SWITCH, FROM_SWITCH, LINK_FREE,
    TO_OWN_DOWNLINK, AT_GATEWAY, AT_MODEM, TO_TERMINAL, TO_HOST
};
/* A host can tell when a frame really arrives, so deliveries to hosts
 * follow the run's clock. All other events go by the model's time in the frame, so they can be run
 * late, in batches. Frames from the switches are due at once, and have a short queue of their own.
 * So have the frames that are on their way to a switch at which they will be urgent: see is_urgent(). */
enum event_queue { HOST_DELIVERIES, MODEL_EVENTS, FROM_SWITCHES, URGENT_FRAMES, EVENT_QUEUES };

/* A frame's place in an event queue. */
struct event {
    int64_t due_ns, serial;
    struct frame *frame;
    int length;
};

/* An Ethernet frame inside the shaper, or a timer. */
struct frame {
    struct trailer trailer;
    enum next_step next_step;
    int target; /* a link id, a terminal or a burst */
    int length; /* without the trailer */
    int beam;   /* on the way down: the terminal's beam, and that beam's delay when it was chosen */
    int64_t beam_delay_ns;
    int64_t switched_ns; /* when it last came back from a switch, by the run's clock */
    bool overtaken;      /* frames that entered this link later in the model were sent first */
    struct frame *next;  /* in a link's queue, or in the free list */
    struct event follower; /* the next frame in its lane: see event_queue.c */
    uint8_t headroom[VIRTIO_BYTES + TAG_BYTES]; /* for what goes before the frame on a trunk */
    uint8_t data[FRAME_BYTES];
};
_Static_assert(sizeof(struct frame) <= FRAME_STRIDE, "a frame must fit its place in the pool");

extern struct tables shared;
extern uint8_t *shared_memory; /* the rings and frames that vhost.h describes */
extern struct clock_page *run_clock;
/* The epoll instance. It reports an "endpoint": n for terminal n's host, ~n for veth trunk n, or
 * FIRST_ROUTER_ENDPOINT + n for the router's port with link id n. */
enum { FIRST_ROUTER_ENDPOINT = 1 << 24 };
extern int poller;

/* One of the machine's own clocks. */
static inline int64_t clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return ns_of(&now);
}

/* The run's clock, by which all events are due. */
static inline int64_t run_clock_ns(void)
{
    return read_run_clock(run_clock, clock_gettime);
}

/* Asks the processor to fetch what the shaper touches in a frame whose trailer ends at `end`. */
static inline void prefetch_frame(const struct frame *frame, int end)
{
    for (int line = 0; line < 4; line++)
        __builtin_prefetch((const char *)frame + 64 * line, 1);
    for (int line = 0; line < 3; line++)
        __builtin_prefetch(frame->data + end - 1 - 48 * line, 1);
}

static inline int64_t earlier(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline int64_t later(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

/* Writes `value` in network byte order, and returns the address after it. */
static inline uint8_t *put_be(uint8_t *at, uint64_t value, int bytes)
{
    while (bytes--)
        *at++ = value >> 8 * bytes;
    return at;
}

/* Reads a number of up to 4 bytes in network byte order. */
static inline uint32_t get_be(const uint8_t *at, int bytes)
{
    uint32_t value = 0;
    while (bytes--)
        value = value << 8 | *at++;
    return value;
}

/* Draws a number below CERTAIN_LOSS, with a linear congruential generator (Knuth's MMIX). */
static inline int64_t draw(int64_t *state)
{
    *state = *state * 6364136223846793005ULL + 1442695040888963407ULL;
    return (uint64_t)*state >> 32;
}

/* The number of the terminal with this MAC address, whatever area the address names, or NOBODY. */
static inline int terminal_at(const uint8_t *address)
{
    int number = (address[3] << 16 | address[4] << 8 | address[5]) & TERMINAL_MASK;
    return address[0] == 2 && number < shared.header->terminals ? number : NOBODY;
}

/* The terminal that first sent this frame, or NOBODY. */
static inline int source_of(const struct frame *frame)
{
    return frame->trailer.legs ? frame->trailer.source : terminal_at(frame->data + 6);
}

/* The last step of a frame that has reached this terminal. */
static inline enum next_step delivery_to(const struct frame *frame, int terminal)
{
    return shared.terminals[terminal].ifindex && frame->trailer.burst == NOBODY ? TO_HOST : TO_TERMINAL;
}

/* Whether a frame that enters a switch at port `link` is for a host on board that same satellite.
 * The way down to the ground hides the time that a switch takes, but this frame has no such way. So
 * the shaper takes no long nap over it, and a waiting clock waits for it. */
static inline bool is_urgent(const struct frame *frame, int link)
{
    int number = shared.header->has_onboard_hosts ? terminal_at(frame->data) : NOBODY;
    if (number == NOBODY || !shared.terminals[number].is_onboard || delivery_to(frame, number) != TO_HOST)
        return false;
    int first_local_port = shared.header->satellites * PORTS;
    return shared.terminals[number].satellite[0] == (link < first_local_port ? link / PORTS : link - first_local_port);
}

static inline int header_bytes(const struct frame *frame)
{
    return ETHERNET_BYTES + (frame->data[12] == 0x81 && frame->data[13] == 0x00) * TAG_BYTES;
}

/* Rates count layer 3 bytes, so that 1,500-byte packets take the time that the scenario says. */
static inline int64_t bytes_of(const struct frame *frame)
{
    return later(frame->length - header_bytes(frame), 1);
}

static inline struct link_queue *queue_of(const struct link *link)
{
    return &shared.queues[link - shared.links];
}

/* Takes a frame that has waited out of its link's counts. */
static inline void leave_backlog(struct link *link, int priority, const struct frame *frame)
{
    link->waiting--;
    link->backlog_bytes[priority] -= bytes_of(frame);
    shared.header->held -= frame->trailer.counted;
}

/* The source files follow, from the bottom up. Each calls only those before it. */

/* base.c */
_Noreturn void die(const char *what);
void map_tables(int file);
int open_packet_socket(int ifindex, int endpoint, int option);

/* event_queue.c: allocates frames, and hands them out in order of their due time */
struct frame *frame_new(void);
void frame_free(struct frame *frame);
int frames_in_use(void);
void schedule_step(struct frame *frame, enum next_step next_step, int target);
int64_t event_next_ns(enum event_queue queue);
const struct frame *event_first(enum event_queue queue);
enum event_queue next_model_queue(void);
struct frame *event_take(enum event_queue queue);

/* watch.c: which of the run's threads have work */
int slowest_thread(int64_t now_ns, bool clock_stands, bool tcp_is_sending);
int64_t allowed_by(int part);

/* timekeeper.c: the run's clock. `struct progress` says how far the work has got. */
struct progress {
    int64_t next_event_ns, next_delivery_ns;
    int64_t at_switches_ns; /* the due time of the oldest frame that the switches still have */
    int trunk;              /* that frame's trunk */
    int64_t urgent_ns;      /* the due time of the first urgent frame that has not passed its switch */
    int urgent_trunk;       /* that frame's trunk, or NOBODY while the shaper still has the frame */
    int slowest_thread;
    int64_t extra_nap_ns; /* how much longer than usual the shaper leaves frames with the switches */
};
void timekeeper_start(void);
void keep_time(struct progress progress);
bool tcp_is_sending(int64_t now_ns);
bool clock_is_standing(void);
void note_tcp(int64_t now_ns);
int64_t waited_since_ns(int64_t then_ns);

/* announcements.c: the hosts' gratuitous ARP, and their aliases */
void announce_hosts(int64_t now_ns);
bool repeats_announcement(const struct frame *frame, int id);
bool answer_for_alias(struct frame *frame, int asker);
void use_aliases(struct frame *frame, int terminal);

/* tallies.c: packets that no policy routes, and pairs of hosts under an ordinary app */
void tally_sent(struct frame *frame, int terminal);
void tally_arrival(const struct frame *frame, int terminal);

/* records.c: statistics and paths of delivered frames */
void record_leg(struct frame *frame, int gateway);
bool is_measured_tcp(const struct frame *frame);
void record_delivery(const struct frame *frame, int terminal, int64_t at_ns);

/* ledger.c: each link's recent transmissions. `entry_ns` is when a frame enters link `id`, and must
 * not be before ledger_earliest_ns(). */
void ledgers_start(int links);
void prefetch_ledger(int id);
int64_t ledger_earliest_ns(int id);
int64_t ledger_free_ns(int id, int64_t entry_ns); /* when the frames ahead have been sent */
int64_t ledger_add(int id, int64_t entry_ns, int64_t sending_ns); /* when all have been sent */

/* curves.c: the rate, delay and loss of an access link */
double unsent_bytes(const struct access_link *link, int64_t now_ns);
int64_t start_sending(struct access_link *link, int64_t bytes, int64_t now_ns);
int64_t next_grant_ns(const struct access_link *link, int64_t now_ns);
int64_t delay_at(const struct access_link *link, int64_t now_ns);
int64_t loss_at(const struct access_link *link, int64_t now_ns);

/* ip_header.c: a frame's flow and its ECN field */
int64_t flow_hash(const struct frame *frame, uint64_t salt);
bool set_congestion_experienced(struct frame *frame);

/* queues.c: CoDel, FQ-CoDel and RED */
void queues_start(int links);
enum discipline follow_settings(struct link *link);
bool queue_admits(const struct link *link, int priority, struct frame *frame, int64_t now_ns);
void queue_add(const struct link *link, int priority, struct frame *frame);
void queue_shed(struct link *link, int priority);
struct frame *queue_take(struct link *link, int priority, int64_t now_ns);
struct frame *next_rejected(void);

/* links.c: the queue, the transmitter and the delay of every link */
struct wire { /* a link's delay and loss, as they are for one frame */
    int64_t delay_ns, loss;
    int64_t floor_ns;      /* the frame arrives no earlier than this */
    int64_t *last_exit_ns; /* where the latest arrival so far is kept */
};
void links_start(void);
void prefetch_link(int id);
void drop(struct frame *frame, enum cause cause);
bool enqueue(struct frame *frame, struct link *link);
struct frame *serve_next(struct frame *timer);
void propagate(struct frame *frame, struct wire wire, enum next_step next_step, int target);

/* ground.c: between terminals and their satellites */
void leave_terminal(struct frame *frame, int terminal);
void enter_own_downlink(struct frame *frame, int terminal);
void leave_own_link(struct frame *frame, int row);
void enter_uplink(struct frame *frame, int terminal);
void leave_uplink(struct frame *frame, int satellite);
void enter_downlink(struct frame *frame, int satellite);
void leave_downlink(struct frame *frame, int satellite);
void travel_to(struct frame *frame, int terminal, struct wire wire);

/* satellites.c: from a switch to the next link */
void satellites_start(void);
void from_switch(struct frame *frame, int link);
void leave_isl(struct frame *frame, int id);

/* gateways.c: from one ground node to the next */
void take_leg(struct frame *frame, int node);
void pass_gateway(struct frame *frame, int gateway);

/* modems.c: the two ends of a frame's way */
void from_terminal(struct frame *frame, int terminal, int burst, int64_t now_ns);
void from_modem(struct frame *frame, int terminal);
void at_modem(struct frame *frame, int node);
void leave_access_link(struct frame *frame, int row);

/* sessions.c: the traffic generator */
void sessions_start(void);
void burst_send(struct frame *timer);

/* offload.c: checksums and TCP segments */
struct frame *cut_into_frames(const struct virtio_net_hdr *header, const uint8_t *packet, int length);
int plain_tcp_headers(const struct frame *frame);
bool continues_segment(const struct frame *last, const struct frame *next, int headers);
struct virtio_net_hdr join_segments(struct frame *first, const struct frame *last, int length);

/* hosts.c: frames to and from the Mininet hosts */
void hosts_start(void);
bool host_receive(int terminal);
int64_t next_delivery_ns(void);
void deliver_to_hosts(void);
bool hosts_are_silent(int64_t now_ns);

/* vhost.c and veth.c: the two kinds of trunk */
typedef void trunk_reader(struct frame *frame, int trunk, int tag, int64_t now_ns, int64_t switched_ns);
void vhost_start(void);
void vhost_send(int trunk, struct frame *frame, int length);
void vhost_flush(int trunk, int unacked);
void vhost_receive(int64_t now_ns, trunk_reader *take);
bool vhost_want_interrupts(bool wanted);
void veth_start(void);
void veth_send(int trunk, struct frame *frame, int length);
void veth_flush(void);
void veth_receive(int trunk, trunk_reader *take);

/* trunks.c: frames to and from the switches, with flow control */
void trunks_start(void);
bool window_allows(int64_t due_ns);
int64_t oldest_at_switches_ns(int *trunk);
int64_t urgent_at_switches_ns(int *trunk);
void to_switch(struct frame *frame, int link);
void trunks_flush(void);
trunk_reader from_trunk;
void trunks_update_window(void);
void trunks_widen_window(int64_t by_ns);

/* routers.c: frames to and from the routing daemons */
void routers_start(void);
bool router_receive(int id);
void to_router(struct frame *frame, int id);

/* steps.c: what each `enum next_step` does */
void take_step(struct frame *frame);

/* main.c: the main loop */
int link_engine_main(int tables_file);
