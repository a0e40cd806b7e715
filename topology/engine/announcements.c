/* How ordinary apps learn where a host is: its gratuitous ARP, and its alias if it has one.
 *
 * An alias is a MAC address that stands for a host inside the network, so that an app which learns
 * each address only once takes the host for a new one: see control/_following.py. */
#include <stdlib.h>

#include "arp.h"

/* Sends a gratuitous ARP request for each host that Python has marked. It does so after a handover,
 * so that a controller which tracks hosts learns their new satellites. */
void announce_hosts(int64_t now_ns)
{
    if (!__atomic_exchange_n(&shared.header->any_to_announce, 0, __ATOMIC_ACQUIRE))
        return;
    for (int number = 0; number < shared.header->terminals; number++) {
        struct terminal *terminal = &shared.terminals[number];
        uint32_t ip = __atomic_exchange_n(&terminal->ip_to_announce, 0, __ATOMIC_ACQUIRE);
        if (!ip)
            continue;
        int64_t alias = terminal->next_alias;
        if (alias != terminal->alias) {
            terminal->former_alias = terminal->alias;
            terminal->alias = alias;
        }
        terminal->announced_ns = now_ns;
        struct frame *frame = frame_new();
        uint8_t *at = put_be(put_be(frame->data, 0xffffffffffff, 6), terminal->address, 6);
        at = put_be(put_be(at, 0x0806, 2), 0x000108000604, 6); /* ARP, for IPv4 over Ethernet */
        at = put_be(put_be(put_be(at, ARP_REQUEST, 2), terminal->address, 6), ip, 4);
        frame->length = put_be(put_be(at, 0, 6), ip, 4) - frame->data;
        frame->trailer = (struct trailer){.born_ns = now_ns, .due_ns = now_ns, .burst = NOBODY,
                                          .is_announcement = true, .magic = TRAILER_MAGIC};
        schedule_step(frame, FROM_MODEM, number);
    }
}

/* Whether link `id` has carried this announcement, or a later one of its host. Nothing answers an
 * announcement, so an app that floods it would otherwise keep it circling for ever. */
bool repeats_announcement(const struct frame *frame, int id)
{
    static int64_t **latest_ns; /* by terminal and link */
    int number = terminal_at(frame->data + frame->length - ARP_BYTES + ARP_SENDER_MAC - ETHERNET_BYTES);
    if (frame->length < ETHERNET_BYTES + ARP_BYTES || number == NOBODY)
        return true;
    if (!latest_ns && !(latest_ns = calloc(shared.header->terminals, sizeof *latest_ns)))
        die("out of memory");
    if (!latest_ns[number] && !(latest_ns[number] = calloc(shared.header->satellites * PORTS, sizeof **latest_ns)))
        die("out of memory");
    bool repeats = frame->trailer.born_ns <= latest_ns[number][id];
    latest_ns[number][id] = later(latest_ns[number][id], frame->trailer.born_ns);
    return repeats;
}

/* Turns an ARP request for a host that has an alias into the reply, and returns whether it did.
 * The app might send the request to where it first learned that host's IP address. */
bool answer_for_alias(struct frame *frame, int asker)
{
    int target = is_arp_question(frame) ? terminal_asked_for(frame) : NOBODY;
    if (target == NOBODY || !shared.terminals[target].alias)
        return false;
    uint8_t *data = frame->data, target_ip[4];
    memcpy(target_ip, data + ARP_TARGET_IP, 4);
    memcpy(data + ARP_TARGET_MAC, data + ARP_SENDER_MAC, 10); /* both of the asker's addresses */
    memcpy(put_be(data + ARP_SENDER_MAC, shared.terminals[target].host_address, 6), target_ip, 4);
    put_be(put_be(data, shared.terminals[asker].host_address, 6), shared.terminals[target].host_address, 6);
    data[ARP_OPERATION] = ARP_REPLY;
    shared.terminals[asker].arp_answers++;
    return true;
}

/* Writes the aliases of both ends into a frame that terminal `number` sends. Other hosts use a new
 * alias only when its announcement has had time to reach the app. */
void use_aliases(struct frame *frame, int number)
{
    int destination = terminal_at(frame->data);
    int64_t own = shared.terminals[number].alias, other = 0;
    if (destination != NOBODY) {
        const struct terminal *far = &shared.terminals[destination];
        bool is_known = frame->trailer.due_ns > far->announced_ns + shared.header->announcing_ns;
        other = is_known ? far->alias : far->former_alias;
    }
    if (own)
        put_be(frame->data + 6, own, 6);
    if (own && (is_arp(frame, ARP_REQUEST) || is_arp(frame, ARP_REPLY)))
        put_be(frame->data + ARP_SENDER_MAC, own, 6);
    if (other)
        put_be(frame->data, other, 6);
    if (other && is_arp(frame, ARP_REPLY))
        put_be(frame->data + ARP_TARGET_MAC, other, 6);
}
