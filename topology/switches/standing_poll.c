/* Answers the poll() of ovs-vswitchd's main loop from an epoll set. It is preloaded, in one library
 * with idle_sockets.c.
 *
 * The main loop polls the same two sockets of every bridge, pass after pass, and the kernel visits
 * each of them twice in every poll(). An epoll set remembers the sockets between passes, so a wait
 * costs time only for those that are ready. The answers are the same as poll()'s. */
#define _GNU_SOURCE
#include <poll.h>
#include <stdbool.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "switch_threads.h"

static int set = -1;
static unsigned polls;
static struct member {
    bool is_in_set;
    short events;
    unsigned asked_in, place; /* the last poll that asked about this file, and its index there */
} members[MAX_FILES];

/* The kernel forgets a closed file, and the next file to be opened may get its number. */
int close(int file)
{
    if ((unsigned)file < MAX_FILES && __atomic_exchange_n(&members[file].is_in_set, false, __ATOMIC_RELAXED))
        epoll_ctl(set, EPOLL_CTL_DEL, file, NULL);
    return syscall(SYS_close, file);
}

/* Brings the set up to date with these files. Returns false if epoll cannot watch one of them. */
static bool join_set(struct pollfd *files, nfds_t count)
{
    polls++;
    for (nfds_t i = 0; i < count; i++) {
        if ((unsigned)files[i].fd >= MAX_FILES || members[files[i].fd].asked_in == polls)
            return false;
        struct member *member = &members[files[i].fd];
        struct epoll_event wish = {.events = files[i].events, .data.fd = files[i].fd};
        bool has_changed = !member->is_in_set || member->events != files[i].events;
        if (has_changed && epoll_ctl(set, member->is_in_set ? EPOLL_CTL_MOD : EPOLL_CTL_ADD, files[i].fd, &wish))
            return false;
        *member = (struct member){true, files[i].events, polls, i};
        files[i].revents = 0;
    }
    return true;
}

/* Sets `revents` for the files that are ready, and returns their number. A ready file that this poll
 * does not ask about leaves the set. The daemon then wakes for nothing once, which does no harm. */
static int take_ready(struct pollfd *files)
{
    static struct epoll_event events[MAX_FILES];
    int count = epoll_wait(set, events, MAX_FILES, 0), ready = 0;
    for (int i = 0; i < count; i++) {
        struct member *member = &members[events[i].data.fd];
        if (member->asked_in == polls) {
            files[member->place].revents = events[i].events;
            ready++;
        } else {
            member->is_in_set = false;
            epoll_ctl(set, EPOLL_CTL_DEL, events[i].data.fd, NULL);
        }
    }
    return ready;
}

/* The same as ppoll(), but only one thread may call it. */
int standing_poll(struct pollfd *files, nfds_t count, const struct timespec *timeout)
{
    if (set < 0)
        set = epoll_create1(EPOLL_CLOEXEC);
    if (set < 0 || !join_set(files, count))
        return ppoll(files, count, timeout, NULL);
    int ready = ppoll(&(struct pollfd){set, POLLIN, 0}, 1, timeout, NULL); /* this follows the run's clock */
    return ready > 0 ? take_ready(files) : ready;
}
