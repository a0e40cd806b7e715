/* Records the latency, lateness and path of each packet that reaches its terminal. */
#include <inttypes.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>

#include "engine.h"

/* Identifies a frame's connection by its IP protocol and, for TCP and UDP, its ports. Two
 * connections between the same terminals may take different paths. */
static uint64_t connection_of(const struct frame *frame)
{
    const uint8_t *ip = frame->data + ETHERNET_BYTES;
    uint32_t ports = 0;
    bool is_fragment = (ip[6] & 0x3f) || ip[7];
    if ((ip[9] == IPPROTO_TCP || ip[9] == IPPROTO_UDP) && !is_fragment)
        memcpy(&ports, ip + 4 * (ip[0] & 0xf), sizeof ports);
    return (uint64_t)ip[9] << 32 | ports;
}

static uint64_t digest_of(const struct trailer *trailer, uint64_t seed)
{
    uint64_t digest = seed ^ trailer->earlier * 0x1000193 ^ trailer->first_satellite << 8 ^ trailer->hops;
    for (size_t i = 0; i < sizeof trailer->path; i++)
        digest = (digest ^ trailer->path[i]) * 0x100000001b3ULL;
    return digest;
}

/* Ends a line of the log with " earlier first_satellite ports". */
static void log_last_leg(const struct trailer *trailer)
{
    printf(" %" PRIu64 " %d ", trailer->earlier, (int16_t)trailer->first_satellite);
    for (int hop = 0; hop < trailer->hops && hop < PATH_HOPS; hop++)
        putchar('1' + (trailer->path[hop / 4] >> hop % 4 * 2 & 3));
    putchar('\n');
}

/* Adds the leg that ends at this gateway to the frame's digest. If the leg is new, it also logs a
 * line that starts with "leg digest gateway". */
void record_leg(struct frame *frame, int gateway)
{
    static uint64_t logged[1 << 16];
    uint64_t digest = digest_of(&frame->trailer, (gateway + 1) * 0x9e3779b97f4a7c15ULL) | 1;
    if (logged[digest >> 48] != digest) {
        logged[digest >> 48] = digest;
        printf("leg %" PRIu64 " %d", digest, gateway);
        log_last_leg(&frame->trailer);
    }
    frame->trailer.earlier = digest;
}

/* Logs a line that starts with "sent_ns source destination" whenever a flow's path changes. */
static void log_path_change(const struct frame *frame, int destination)
{
    static uint64_t last_seen[1 << 20];
    const struct trailer *trailer = &frame->trailer;
    uint64_t source = source_of(frame);
    uint64_t flow = ((source << 24 | destination) * 0x9e3779b97f4a7c15ULL + connection_of(frame)) *
                    0x9e3779b97f4a7c15ULL;
    uint64_t digest = digest_of(trailer, flow);
    if (last_seen[flow >> 44] == digest)
        return;
    last_seen[flow >> 44] = digest;
    printf("%" PRId64 " %" PRIu64 " %d", trailer->born_ns, source, destination);
    log_last_leg(trailer);
}

/* Whether a host's frame is TCP, other than on the control connection of a UDP test. */
bool is_measured_tcp(const struct frame *frame)
{
    if (frame->data[12] != 0x08 || frame->data[13] != 0x00)
        return false;
    uint64_t connection = connection_of(frame);
    const int64_t *is_control = shared.header->is_control_port;
    return connection >> 32 == IPPROTO_TCP && !is_control[ntohs(connection)] && !is_control[ntohs(connection >> 16)];
}

/* The kernel's TCP keeps the machine's time, so it takes a wait of the clock for a longer path. */
static void record_tcp_wait(const struct frame *frame, int64_t at_ns)
{
    if (!is_measured_tcp(frame))
        return;
    note_tcp(at_ns);
    int64_t bin = waited_since_ns(frame->trailer.born_ns) / LATENESS_BIN_NS;
    shared.header->tcp_waits[earlier(bin, LATENESS_BINS - 1)]++;
}

/* Adds a delivered packet to the statistics. `at_ns` is its arrival by the run's clock, so if the
 * machine is late, the results show it. */
void record_delivery(const struct frame *frame, int terminal, int64_t at_ns)
{
    const struct trailer *trailer = &frame->trailer;
    struct header *header = shared.header;
    if (trailer->is_tallied || header->may_flood)
        tally_arrival(frame, terminal);
    if (!trailer->counted)
        return;
    int64_t latency_ns = later(at_ns - trailer->born_ns, 0);
    int64_t bin = latency_ns / header->latency_bin_ns;
    int64_t late_ns = later(at_ns - trailer->due_ns, 0);
    int64_t late_bin = earlier(late_ns / LATENESS_BIN_NS, LATENESS_BINS - 1);
    header->delivered++;
    header->latency_sum_ns += latency_ns;
    header->latency[bin < LATENCY_BINS ? bin : LATENCY_BINS - 1]++;
    header->lateness[late_bin]++;
    header->host_lateness[late_bin] += frame->next_step == TO_HOST;
    if (frame->next_step == TO_HOST)
        record_tcp_wait(frame, at_ns);
    log_path_change(frame, terminal);
    if (trailer->burst >= 0 && trailer->burst < header->bursts) {
        struct burst *burst = &shared.bursts[trailer->burst];
        burst->delivered++;
        burst->last_born_ns = later(burst->last_born_ns, trailer->born_ns);
        burst->latency_ns += latency_ns;
        burst->propagation_ns += trailer->propagation_ns;
        burst->transmission_ns += trailer->transmission_ns;
        burst->queueing_ns += trailer->queueing_ns;
        burst->hops += trailer->hops + trailer->earlier_hops;
    }
}
