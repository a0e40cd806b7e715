/* Spares ovs-vswitchd the system calls on sockets that have nothing for it. It is preloaded.
 *
 * Whenever the daemon's main loop wakes, it tries accept() on every bridge's management socket and
 * recv() on every controller connection, although poll() has just said which few are ready. With
 * 1,440 bridges these failing calls took a fifth of a core.
 *
 * So the first such call on a socket that the last poll() found idle fails at once, with EAGAIN.
 * The daemon cannot tell: the data might as well have come just after the call, and the next poll()
 * reports it. Nothing about switching or OpenFlow changes.
 */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <time.h>

#include "switch_threads.h"

static __thread unsigned polls, idle_at[MAX_FILES]; /* by file: the last poll that found it idle */
/* A pass reads at most 50 messages from a connection. These two notice when it leaves some unread. */
static __thread int file_being_read = -1;
static __thread unsigned left_unread_at;

static void stop_reading(void)
{
    left_unread_at = file_being_read >= 0 ? polls : left_unread_at;
    file_being_read = -1;
}

int poll(struct pollfd *files, nfds_t count, int timeout_ms)
{
    bool ends_a_pass = count > FILES_OF_AN_RCU_WAIT; /* such a wait comes in the middle of a pass */
    stop_reading();
    if (ends_a_pass && polls - left_unread_at >= 2)
        report_progress();
    int64_t timeout_ns = before_poll(count, timeout_ms);
    struct timespec timeout = {timeout_ns / 1000000000, timeout_ns % 1000000000};
    const struct timespec *limit = timeout_ms < 0 ? NULL : &timeout;
    int ready = ends_a_pass && is_main_loop() ? standing_poll(files, count, limit) : ppoll(files, count, limit, NULL);
    polls += ends_a_pass;
    after_poll(count, ready);
    for (nfds_t i = 0; ready >= 0 && i < count; i++)
        if ((unsigned)files[i].fd < MAX_FILES && files[i].events & POLLIN && !files[i].revents)
            idle_at[files[i].fd] = polls;
    return ready;
}

static bool was_idle(int file)
{
    if ((unsigned)file >= MAX_FILES || !polls || idle_at[file] != polls)
        return false;
    idle_at[file] = 0;
    errno = EAGAIN;
    return true;
}

int accept(int file, __SOCKADDR_ARG address, socklen_t *length)
{
    return was_idle(file) ? -1 : accept4(file, address, length, 0);
}

ssize_t recv(int file, void *buffer, size_t size, int flags)
{
    if (file != file_being_read)
        stop_reading();
    ssize_t length = was_idle(file) ? -1 : recvfrom(file, buffer, size, flags, NULL, NULL);
    file_being_read = length > 0 ? file : -1;
    return length;
}
