/* Runs the shaper's model of the links with no clock and no Open vSwitch.
 *
 * Arguments: the file descriptor of the tables, and for each satellite the port that it forwards to.
 * For each time on standard input, it runs the events until then, and prints how many frames are
 * under way. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine.h"

static void forward(struct frame *frame, char **ports)
{
    int satellite = frame->target / PORTS;
    const int64_t *beams = shared.terminals[terminal_at(frame->data)].satellite;
    bool goes_down = beams[0] == satellite || beams[1] == satellite;
    from_switch(frame, satellite * PORTS + (goes_down ? GROUND_COLUMN : atoi(ports[satellite]) - 1));
}

int main(int count, char **arguments)
{
    (void)count;
    map_tables(atoi(arguments[1]));
    links_start();
    satellites_start();
    sessions_start();
    for (int64_t until_ns; scanf("%" SCNd64, &until_ns) == 1; fflush(stdout)) {
        while (event_next_ns(MODEL_EVENTS) <= until_ns) {
            struct frame *frame = event_take(MODEL_EVENTS);
            frame->next_step == TO_SWITCH ? forward(frame, arguments + 2) : take_step(frame);
        }
        printf("frames %d\n", frames_in_use());
    }
}
