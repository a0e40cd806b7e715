/* Tells ledger.c of transmissions on link 1 of two. A line of input is an entry time and a sending
 * time. The answer is the earliest entry that was allowed, when the link was free for this frame,
 * when all frames have been sent, and when the unused link 0 is free. */
#include <inttypes.h>
#include <stdio.h>

#include "engine.h"

int main(void)
{
    ledgers_start(2);
    for (int64_t entry_ns, sending_ns; scanf("%" SCNd64 " %" SCNd64, &entry_ns, &sending_ns) == 2;) {
        int64_t earliest_ns = ledger_earliest_ns(1);
        entry_ns = later(entry_ns, earliest_ns);
        printf("%" PRId64 " %" PRId64, earliest_ns, ledger_free_ns(1, entry_ns));
        printf(" %" PRId64, ledger_add(1, entry_ns, sending_ns));
        printf(" %" PRId64 "\n", ledger_free_ns(0, entry_ns));
    }
}
