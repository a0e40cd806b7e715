/* Makes iperf3 3.16 to 3.17.1 sleep between the packets of a rate-limited flow. It is preloaded.
 *
 * Those versions wait for a packet's turn by reading the clock in a loop, which takes a whole core
 * for each flow (esnet/iperf#1741). So a thread that keeps reading the clock, and neither reads nor
 * writes data, is put to sleep for half of iperf3's pacing timer. The rate stays the same.
 */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum { READINGS_OF_A_LOOP = 16, SLEEP_NS = 500000 };

static __thread unsigned readings;

int clock_gettime(clockid_t clock, struct timespec *now)
{
    static int (*real)(clockid_t, struct timespec *);
    if (!real)
        real = dlsym(RTLD_NEXT, "clock_gettime");
    if (++readings % READINGS_OF_A_LOOP == 0 && gettid() != getpid()) /* not the timer's thread */
        nanosleep(&(struct timespec){0, SLEEP_NS}, NULL);
    return real(clock, now);
}

ssize_t write(int file, const void *data, size_t size)
{
    readings = 0;
    return writev(file, &(struct iovec){(void *)data, size}, 1);
}

ssize_t read(int file, void *data, size_t size)
{
    readings = 0;
    return readv(file, &(struct iovec){data, size}, 1);
}
