/* What all other files rest on: the shared memory, the run's clock, sockets, and fatal errors. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "engine.h"

enum { HUGE_PAGE = 2 << 20, HUGE_BYTES = 32 * HUGE_PAGE };
enum { POPULATE_WRITE = 23, COLLAPSE = 25 }; /* for madvise(); older C libraries lack the names */

struct tables shared;
uint8_t *shared_memory;
int poller;
static struct clock_page private_page = {.limit_ns = NEVER};
struct clock_page *run_clock = &private_page;

_Noreturn void die(const char *what)
{
    fprintf(stderr, "shaper: %s (%s)\n", what, strerror(errno));
    exit(1);
}

static void *map_file(int file, off_t *size)
{
    struct stat status;
    void *memory = fstat(file, &status) ? MAP_FAILED
                       : mmap(NULL, *size = status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (memory == MAP_FAILED)
        die("cannot map the shared memory");
    return memory;
}

/* Maps the frames again, and puts the first of them into transparent huge pages if the kernel can.
 * A fast flow has thousands of frames under way, and each would miss the processor's TLB. */
static void use_huge_pages(int file, off_t size)
{
    uintptr_t room = (uintptr_t)mmap(NULL, size + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    void *aligned = (void *)((room + HUGE_PAGE - 1) & -(uintptr_t)HUGE_PAGE);
    if (room == (uintptr_t)MAP_FAILED ||
        mmap(aligned, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0) != aligned)
        return;
    munmap(shared_memory, size);
    shared_memory = aligned;
    madvise(aligned, HUGE_BYTES, POPULATE_WRITE);
    madvise(aligned, HUGE_BYTES, COLLAPSE);
}

void map_tables(int file)
{
    off_t size;
    struct header *header = map_file(file, &size);
    shared.header = header;
    shared.links = (struct link *)(header + 1);
    shared.uplinks = shared.links + header->satellites * PORTS;
    shared.own_links = shared.uplinks + header->satellites;
    shared.access_queues = shared.own_links + 2 * header->terminals;
    shared.terminals = (struct terminal *)(shared.access_queues + header->access_links);
    shared.bursts = (struct burst *)(shared.terminals + header->terminals);
    shared.legs = (int64_t *)(shared.bursts + header->bursts);
    shared.access_links = (struct access_link *)(shared.legs + header->nodes * header->nodes);
    shared.access_points = (struct access_point *)(shared.access_links + header->access_links);
    shared.ports = (struct port *)(shared.access_points + header->access_points);
    shared.queues = (struct link_queue *)(shared.ports + header->satellites * PORTS);
    shared.pairs = (struct pair *)(shared.queues + (shared.access_queues + header->access_links - shared.links));
    if ((char *)(shared.pairs + PAIRS) - (char *)header != size)
        die("built for another version of miniorbit; install it again");
    shared_memory = map_file(header->memory_file, &size);
    if (header->uses_vhost)
        use_huge_pages(header->memory_file, size);
}

/* Opens a packet socket on an interface, with one more option of SOL_PACKET set, and watches it. */
int open_packet_socket(int ifindex, int endpoint, int option)
{
    int on = 1, buffer_bytes = 16 << 20, port = socket(AF_PACKET, SOCK_RAW, 0);
    struct sockaddr_ll address = {
        .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = ifindex};
    struct epoll_event interest = {.events = EPOLLIN, .data.fd = endpoint};
    if (port < 0 || setsockopt(port, SOL_PACKET, PACKET_IGNORE_OUTGOING, &on, sizeof on) ||
        setsockopt(port, SOL_PACKET, option, &on, sizeof on) ||
        bind(port, (struct sockaddr *)&address, sizeof address) ||
        epoll_ctl(poller, EPOLL_CTL_ADD, port, &interest))
        die("cannot open a packet socket");
    setsockopt(port, SOL_SOCKET, SO_RCVBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
    setsockopt(port, SOL_SOCKET, SO_SNDBUFFORCE, &buffer_bytes, sizeof buffer_bytes);
    return port;
}
