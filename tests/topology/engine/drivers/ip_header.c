/* Gives ip_header.c frames from standard input. A frame is a 32-bit length and that many bytes.
 * The answer is a line with its flow's hash, whether it was marked, and the frame in hexadecimal. */
#include <inttypes.h>
#include <stdio.h>

#include "engine.h"

int main(void)
{
    static struct frame frame;
    while (fread(&frame.length, 4, 1, stdin) && fread(frame.data, frame.length, 1, stdin)) {
        int64_t hash = flow_hash(&frame, 1);
        printf("%" PRId64 " %d ", hash, set_congestion_experienced(&frame));
        for (int at = 0; at < frame.length; at++)
            printf("%02x", frame.data[at]);
        putchar('\n');
        fflush(stdout);
    }
}
