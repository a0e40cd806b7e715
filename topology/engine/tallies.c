/* Counts what the results alone would not show: the hosts' packets that no policy routes, and under
 * an ordinary app, whether each pair of hosts still gets its packets through. */
#include "engine.h"

enum { MOST_PROBES = 8, REMEMBERED = 1 << 14 };

/* The kind of a frame that is neither unicast IPv4 nor ARP, or NOBODY. */
static int unrouted_kind(const struct frame *frame)
{
    int type = frame->data[12] << 8 | frame->data[13];
    if (type == 0x0800)
        return frame->data[0] & 1 ? IPV4_MULTICAST : NOBODY;
    return type == 0x0806 ? NOBODY : type == 0x86dd ? IPV6 : NOT_IP;
}

/* The entry of a pair of hosts in a hash table. It is NULL for other terminals, or if there is no room. */
static struct pair *pair_of(int source, int destination)
{
    if (source == NOBODY || destination == NOBODY || !shared.terminals[source].ifindex ||
        !shared.terminals[destination].ifindex)
        return NULL;
    uint64_t place = ((uint64_t)source << 24 | destination) * 0x9e3779b97f4a7c15ULL >> 32;
    for (int probe = 0; probe < MOST_PROBES; probe++) {
        struct pair *pair = &shared.pairs[(place + probe) % PAIRS];
        if (!pair->sent_ns || (pair->source == source && pair->destination == destination))
            return pair;
    }
    return NULL;
}

/* Notes a frame that terminal `number` has just sent. */
void tally_sent(struct frame *frame, int number)
{
    struct trailer *trailer = &frame->trailer;
    int kind = unrouted_kind(frame);
    struct pair *pair;
    if (kind != NOBODY) {
        trailer->is_tallied = true;
        shared.header->other_sent[kind]++;
    } else if (trailer->counted && shared.header->may_flood && (pair = pair_of(number, terminal_at(frame->data)))) {
        pair->source = number;
        pair->destination = terminal_at(frame->data);
        pair->sent_ns = trailer->born_ns;
        if (!pair->missing++)
            pair->missing_since_ns = trailer->born_ns;
    }
}

/* Notes a frame that has reached terminal `number`. A multicast counts once, however many get it. */
void tally_arrival(const struct frame *frame, int number)
{
    static int64_t seen_ns[REMEMBERED];
    const struct trailer *trailer = &frame->trailer;
    struct pair *pair;
    if (trailer->is_tallied) {
        int kind = unrouted_kind(frame);
        int64_t *seen = &seen_ns[trailer->born_ns * 0x9e3779b97f4a7c15ULL >> 32 & (REMEMBERED - 1)];
        if (kind != NOBODY && !(frame->data[0] & 1 && *seen == trailer->born_ns))
            shared.header->other_delivered[kind]++;
        *seen = trailer->born_ns;
    } else if (trailer->counted && (pair = pair_of(source_of(frame), number)) && pair->sent_ns) {
        pair->arrived_ns = later(pair->arrived_ns, trailer->born_ns);
        pair->missing = 0;
    }
}
