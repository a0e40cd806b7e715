/* A link's ledger lists its latest transmissions, in the order in which the frames entered the link
 * by the model's time. A "turn" is one frame's place in that order.
 *
 * A frame may reach a link after frames that, in the model, are behind it. This happens above all
 * when it comes back from a controller, by way of OVS's main loop. Queueing the late frame last
 * would delay it, and would bunch a flow's first packets into a full buffer, so the machine's
 * lateness would look like a fault of the routing. The late frame is therefore given the turn that
 * it would have had. The frames that overtook it have already left, but all later frames wait for
 * its transmission time too. */
#include <stdlib.h>

#include "engine.h"

enum { TURNS = 64 };

/* The ledgers are small and lie close together, so that they stay in the processor's cache. */
static struct ledger {
    uint64_t count;
    struct turn {
        int64_t entry_ns, sending_ns, end_ns;
    } *turns; /* a ring of TURNS */
} *ledgers;
static struct turn *all_turns;

void ledgers_start(int links)
{
    free(ledgers);
    free(all_turns);
    if (!(ledgers = calloc(links, sizeof *ledgers)) || !(all_turns = calloc(links, TURNS * sizeof *all_turns)))
        die("out of memory");
    for (int id = 0; id < links; id++)
        ledgers[id] = (struct ledger){1, all_turns + (size_t)id * TURNS}; /* an empty turn at time 0 */
}

static struct turn *turn(struct ledger *ledger, uint64_t number)
{
    return &ledger->turns[number % TURNS];
}

void prefetch_ledger(int id)
{
    __builtin_prefetch(turn(&ledgers[id], ledgers[id].count - 1));
    __builtin_prefetch(&turn(&ledgers[id], ledgers[id].count)->end_ns, 1);
}

/* The last turn that entered no later than `entry_ns`, or else the oldest that is still known. */
static uint64_t turn_before(struct ledger *ledger, int64_t entry_ns)
{
    uint64_t number = ledger->count - 1;
    while (number && ledger->count - number < TURNS && turn(ledger, number)->entry_ns > entry_ns)
        number--;
    return number;
}

/* The earliest entry time for which the ledger can still find a frame's turn. */
int64_t ledger_earliest_ns(int id)
{
    struct ledger *ledger = &ledgers[id];
    return ledger->count < TURNS ? 0 : turn(ledger, ledger->count)->entry_ns;
}

/* When the link finishes sending the frames that entered no later than `entry_ns`. */
int64_t ledger_free_ns(int id, int64_t entry_ns)
{
    return turn(&ledgers[id], turn_before(&ledgers[id], entry_ns))->end_ns;
}

/* Inserts a transmission in order of entry and pushes back the later turns. Returns when the link
 * finishes sending all of them. */
int64_t ledger_add(int id, int64_t entry_ns, int64_t sending_ns)
{
    struct ledger *ledger = &ledgers[id];
    uint64_t number = turn_before(ledger, entry_ns);
    int64_t end_ns = turn(ledger, number)->end_ns;
    struct turn next = {.entry_ns = entry_ns, .sending_ns = sending_ns};
    for (ledger->count++; ++number < ledger->count;) {
        struct turn displaced = *turn(ledger, number);
        next.end_ns = end_ns = later(end_ns, next.entry_ns) + next.sending_ns;
        *turn(ledger, number) = next;
        next = displaced;
    }
    return end_ns;
}
