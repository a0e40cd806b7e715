/* The memory that the shaper shares with Python. layout.py reads this file, so keep
 * it to plain declarations, and make every field 64 bits wide.
 * Python writes the settings while the shaper runs, so a link changes in place.
 * Times are nanoseconds of the run's clock: see clock_page.h. */
#pragma once
#include <stdint.h>

enum { PORTS = 5, GROUND_COLUMN = 4, PRIORITIES = 3, MAX_TRUNKS = 128, NOBODY = -1 };
enum { LATENCY_BINS = 100000, LATENESS_BINS = 100000, LATENESS_BIN_NS = 10000 };
enum { TOS_FIRST = 0xb8, TOS_SECOND = 0x48 }; /* DSCP EF and AF21 */
/* On a trunk, a VLAN tag's id and priority field together give a link's id, modulo TAGS.
 * MARKER_VLAN is for the marker frames of flow control: see trunks.c. */
enum { VLANS_USED = 4000, TAGS = 32000, MARKER_VLAN = 4094 };
/* Why a packet was dropped. The first three and FLOW_SETUP mean that a buffer was full, and
 * AQM that CoDel or RED dropped it. */
enum cause {
    ISL_BUFFER, DOWNLINK, UPLINK, NO_ROUTE, LINK_DOWN, HOP_LIMIT, NO_COVERAGE, RANDOM_LOSS,
    FLOW_SETUP, AQM, CAUSES
};
enum discipline { DROPTAIL, CODEL, FQ_CODEL, RED };
enum direction { UP, DOWN };
enum other_kind { IPV6, IPV4_MULTICAST, NOT_IP, OTHER_KINDS }; /* of frames: see tallies.c */
enum router_message { HELLOS, LINK_STATE, ROUTER_MESSAGES };
#define ROUTER_MAC 0x0a0000000000 /* plus its satellite: the address of each port of a router */
enum { PAIRS = 8192 };
#define CERTAIN_LOSS 0x100000000 /* a link's random loss is a share of this */

/* The settings and totals of the whole run. */
struct header {
    int64_t satellites, terminals, bursts, packet_bytes, latency_bin_ns;
    /* How far the shaper may run ahead of the switches (see trunks.c), and how long it sleeps
     * between batches of work (see main.c). */
    int64_t window_ns, nap_ns, extra_nap_ns;
    int64_t trunks, trunk_ifindex[MAX_TRUNKS], priority_queues, has_managed_queues;
    int64_t nodes, fibre_unit_ps; /* the ground nodes, or 0 unless gateways relay: see gateways.c */
    int64_t access_links, access_points;
    double exact_slowdown;
    int64_t uses_vhost, memory_file, signal_file; /* see vhost.h; the last is OVS's eventfd */
    int64_t may_flood;    /* a switch may send out more frames than it got */
    int64_t trunks_ready; /* how many have echoed a marker, and so carry frames */
    int64_t slowdown;     /* rounded */
    int64_t behind_ns;    /* how long the oldest event has been overdue */
    int64_t keeps_time; /* every link is the shaper's, so the time in a trailer stays valid */
    int64_t start_ns; /* 0 until the sessions may begin */
    int64_t closed;   /* take no more packets from the ground */
    /* `held` counts the packets now inside the shaper, `loops` those that crossed a link twice, and
     * `missed_turns` those that came too late for their true place in a queue. */
    int64_t sent, delivered, hops, latency_sum_ns, held, loops, missed_turns, drops[CAUSES];
    int64_t table_misses; /* the sum of the links' `table_misses` */
    int64_t random;          /* the state of the generator for random loss */
    int64_t local_ports;     /* whether the switches have them: see control/local_port.py */
    int64_t has_onboard_hosts; /* whether any satellite's computer is a Mininet host */
    int64_t any_to_announce; /* set after a terminal's `ip_to_announce` */
    /* Whether any host has an alias, and how long an announcement may take: see announcements.c. */
    int64_t has_aliases, announcing_ns;
    /* The broadcasts that hosts and controllers have made, the copies sent to the ground, and the
     * age of the oldest such copy. Announcements are left out. */
    int64_t broadcasts, broadcast_copies, oldest_copy_ns;
    int64_t other_sent[OTHER_KINDS], other_delivered[OTHER_KINDS];
    /* What the machine lost at the hosts: packets that a host's interface refused, that a full socket
     * dropped before the shaper read them, and that were too long for a link. */
    int64_t refused_by_hosts, socket_overflows, too_long;
    /* For routers.c: the agent's process id, whether a link is captured, and what the routers sent. */
    int64_t router_agent, captures_routers, router_packets[ROUTER_MESSAGES], router_bytes[ROUTER_MESSAGES];
    /* Histograms. Lateness is how long after the model's time a packet really arrived. `tcp_waits` is
     * how long the clock waited while a TCP packet was under way. */
    int64_t latency[LATENCY_BINS], lateness[LATENESS_BINS], host_lateness[LATENESS_BINS];
    int64_t tcp_waits[LATENESS_BINS];
    /* By TCP port: whether iperf3 only controls a UDP flow there, so that no figure rests on TCP. */
    int64_t is_control_port[65536];
};

/* One direction of a link. A port's link id is satellite * PORTS + port number - 1. */
struct link {
    int64_t peer; /* the link id of the port at the far end, or an access link's terminal */
    /* A terminal's own link has no queue with a `ps_per_byte` of 0, and with a negative delay it
     * takes the beam's. */
    int64_t trunk, up, delay_ns, ps_per_byte, buffer_ns, loss;
    int64_t if_full;   /* the `enum cause` of a drop from a full buffer */
    int64_t is_shaped; /* its settings may change while frames wait, or its queue is managed */
    int64_t packets, bytes, drops;
    int64_t all_setup_drops; /* those of `drops` that count as FLOW_SETUP */
    int64_t offered;      /* every frame that the switch has sent out of this port */
    int64_t table_misses; /* on a downlink: the packets that its switch sent to a controller */
    /* The rest is the shaper's own state. No frame reaches the far end before `exit_floor_ns`,
     * which keeps frames in order when the delay falls. */
    int64_t last_entry_ns, busy_until_ns, last_exit_ns, last_delay_ns, exit_floor_ns;
    int64_t held_credit, setup_drops; /* see overflow() in links.c */
    /* The priority queues: how many frames wait in all, and the bytes in each queue. */
    int64_t waiting, backlog_bytes[PRIORITIES];
    struct frame *head[PRIORITIES], *tail[PRIORITIES];
};

/* A link's queue: its counters, and its discipline as in miniorbit/world/_queues.py. */
struct link_queue {
    int64_t waited_ns, longest_wait_ns; /* Python sets the second to 0 when it has read it */
    int64_t is_managed;                 /* it has had another discipline than drop-tail */
    int64_t marks, aqm_drops;
    int64_t kind, ecn, target_ns, interval_ns, quantum_bytes, flows, packet_ns;
    double red_min_bytes, red_max_bytes, red_probability, red_weight;
    int64_t salt, random; /* of FQ-CoDel's hash, and the state of RED's random numbers */
};

/* A ground terminal. The first arrays have an element for each of its two beams to satellites. */
struct terminal {
    int64_t address, host_address; /* MAC addresses: for the current area, and the host's own */
    int64_t node, is_antenna;      /* an antenna's node is its gateway; any other's is itself */
    int64_t is_onboard;            /* a satellite's computer; it counts as an antenna too */
    int64_t access_link;           /* its uplink's row, or NOBODY; the downlink's is the next */
    int64_t ifindex;               /* 0 unless the terminal is a host */
    int64_t offloads;              /* whether the host takes joined TCP segments: see offload.c */
    int64_t satellite[2], delay_ns[2], sending_beam;
    /* The latest arrival time in each direction, which keeps frames in order. */
    int64_t last_up_ns[2], last_down_ns[2];
    int64_t is_cut; /* a user has taken its link down */
    int64_t ip_to_announce; /* if not 0, the shaper sends a gratuitous ARP and clears it */
    int64_t announced_ns;   /* when it last did so */
    /* A host's alias is 0 while it has none. Its next announcement brings `next_alias` into use. */
    int64_t alias, former_alias, next_alias;
    int64_t arp_questions, arp_answers;
    /* Under an ordinary app: when the latest packet was sent that came down from the satellite
     * through which the terminal sends, and the same for any other satellite. */
    int64_t routed_ns, misrouted_ns;
};

/* What a port's statistics need beyond its link's counters: see control/_port_counters.py. */
struct port {
    int64_t other_drops; /* on a link that is down, or at a terminal's own link */
    /* On a ground port: what it has sent beyond what its downlink has, and what it has received by
     * way of the local port. The bytes are those of layer 3. */
    int64_t more_packets, more_bytes, local_packets, local_bytes;
    int64_t tap_file; /* the agent's file for the router's interface at this port, or 0 */
};

/* The packets from one host to another under an ordinary app. All times are times of sending: of
 * the latest packet, of the latest that has arrived, and of the first of those that are `missing`,
 * which have been sent since the last arrival. */
struct pair {
    int64_t source, destination, sent_ns, arrived_ns, missing_since_ns, missing;
};

/* A run of evenly spaced packets of one traffic session, and the totals of its results. */
struct burst {
    int64_t source, destination, start_ns, interval_ns, packets, tos, source_port;
    int64_t sent, delivered, latency_ns, propagation_ns, transmission_ns, queueing_ns, hops;
    int64_t last_born_ns; /* when the last packet to arrive was sent */
};

/* The curves of one direction of an access link, and a point of one: see miniorbit/world/access.py. */
struct access_link {
    int64_t first[5], last[5], buffer_bytes, frame_ns, seed, replaces_delay;
    double queued_until;
    int64_t last_arrival_ns;
};

struct access_point {
    double time_ns, value, area;
};

/* The parts of the shared memory, in the order in which they lie there. So every link has an id,
 * which is its index in `links`. */
struct tables {
    struct header *header;
    struct link *links;   /* PORTS per satellite; the last of them is its downlink */
    struct link *uplinks; /* one per satellite */
    struct link *own_links;     /* two per terminal, by `enum direction` */
    struct link *access_queues; /* one for each of `access_links` */
    struct terminal *terminals;
    struct burst *bursts;
    int64_t *legs; /* by destination and ground node */
    struct access_link *access_links;
    struct access_point *access_points;
    struct port *ports; /* by link id, PORTS per satellite */
    struct link_queue *queues; /* one for each link of any kind, by its id */
    struct pair *pairs; /* a hash table with PAIRS places */
};
