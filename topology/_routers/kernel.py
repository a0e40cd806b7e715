"""One router's network namespace: its interfaces, its addresses, and the routes of its daemon."""

import ctypes
import errno
import fcntl
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..engine.layout import constant
from .configuration import interface_name, router_id

CLONE_NEWNET = 0x40000000
TUNSETIFF, TUNSETPERSIST, PLAIN_TAP = 0x400454CA, 0x400454CB, 0x1002
SO_RCVBUFFORCE, EVENT_BUFFER_BYTES = 33, 1 << 22
LOOPBACK, IFF_UP, IFF_NOARP = 1, 0x1, 0x80
# From rtnetlink(7).
ERROR, DONE, SET_LINK, NEW_ADDRESS, DELETE_ADDRESS = 2, 3, 19, 20, 21
NEW_ROUTE, DELETE_ROUTE, GET_ROUTE = 24, 25, 26
REQUEST, ACKNOWLEDGE, DUMP, IPV4_ROUTE_EVENTS = 0x1, 0x4, 0x300, 0x40
LINK_MAC, ADDRESS_PEER, ADDRESS_LOCAL = 1, 1, 2
DESTINATION, OUT_INTERFACE, METRIC, MULTIPATH = 1, 4, 6, 9
MAIN_TABLE, BY_THE_KERNEL, UNICAST, DEAD = 254, 2, 1, 0x1
HEADER, ATTRIBUTE = struct.Struct("=IHH8x"), struct.Struct("=HH")
LINK, ADDRESS = struct.Struct("=4xiII"), struct.Struct("=BB2xi")
ROUTE, NEXT_HOP = struct.Struct("=xB2xBBxB4x"), struct.Struct("=HBxi")
SETTINGS = {
    "ipv6/conf/default/disable_ipv6": 1,
    "ipv4/conf/all/rp_filter": 0,  # it would drop hellos without a word
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/igmp_link_local_mcast_reports": 0,
}
_libc = ctypes.CDLL(None, use_errno=True)


class Route(NamedTuple):
    """A route that a daemon has given its kernel."""

    address: int
    length: int
    metric: int
    ports: tuple[int, ...] | None
    """Empty if the route discards its packets. None if the route has been deleted."""


def call_libc(function: str, *arguments: object) -> None:
    """Makes a system call that Python 3.11 lacks."""
    if getattr(_libc, function)(*arguments):
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")


class Kernel:
    """Makes a namespace with a TAP device for each link, and leaves the calling thread in it.

    The namespace forwards nothing. It ends with the last process that has one of its files.
    """

    def __init__(self, satellite: int, neighbours: Sequence[int]) -> None:
        call_libc("unshare", CLONE_NEWNET)
        self._namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        for name, value in SETTINGS.items():
            if (setting := Path("/proc/sys/net", name)).exists():
                setting.write_text(str(value))
        self._requests = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
        self.events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        """Becomes readable when `changed_routes` has something to tell."""
        self.events.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, EVENT_BUFFER_BYTES)
        self.events.bind((0, IPV4_ROUTE_EVENTS))
        self._ask(SET_LINK, LINK.pack(LOOPBACK, IFF_UP, IFF_UP))
        self.taps: dict[int, int] = {}
        """By port: the TAP device's file."""
        self._indexes: dict[int, int] = {}
        for port, neighbour in enumerate(neighbours, 1):
            if neighbour >= 0:
                self._add_port(satellite, port, neighbour)
        self._ports = {index: port for port, index in self._indexes.items()}

    def enter(self) -> None:
        """Moves the calling thread, and so the processes that it starts, into the namespace."""
        call_libc("setns", self._namespace, CLONE_NEWNET)

    def set_port(self, port: int, *, up: bool) -> None:
        """Takes an interface up or down. Linux would report a mere loss of carrier up to 1 s late.

        The kernel changes the routes through that interface without an event.
        """
        self._ask(SET_LINK, LINK.pack(self._indexes[port], IFF_UP * up, IFF_UP))

    def set_address(self, address: int, *, present: bool) -> None:
        """Adds an address to the loopback interface, or removes it."""
        body = ADDRESS.pack(socket.AF_INET, 32, LOOPBACK)
        body += _attribute(ADDRESS_LOCAL, address.to_bytes(4))
        self._ask(NEW_ADDRESS if present else DELETE_ADDRESS, body)

    def changed_routes(self) -> list[Route] | None:
        """The changes since the last call, in order. None if so many came that some were lost."""
        routes: list[Route] = []
        has_lost_some = False
        while True:
            try:
                for kind, body in _messages(self.events.recv(1 << 13)):
                    routes += self._route(kind, body)
            except BlockingIOError:
                return None if has_lost_some else routes
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                has_lost_some = True

    def all_routes(self) -> list[Route]:
        """The whole table. `changed_routes` will leave out the changes that are in it."""
        self.changed_routes()
        answers = self._ask(GET_ROUTE, bytes([socket.AF_INET]).ljust(ROUTE.size, b"\0"), DUMP)
        return [route for body in answers for route in self._route(NEW_ROUTE, body)]

    def _add_port(self, satellite: int, port: int, neighbour: int) -> None:
        name = interface_name(port)
        self.taps[port] = tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), PLAIN_TAP))
        fcntl.ioctl(tap, TUNSETPERSIST, 1)  # Linux removes a namespace's devices faster together
        self._indexes[port] = index = socket.if_nametoindex(name)
        mac = _attribute(LINK_MAC, (constant("ROUTER_MAC") + satellite).to_bytes(6))
        self._ask(SET_LINK, LINK.pack(index, IFF_NOARP, IFF_NOARP) + mac)
        ends = _attribute(ADDRESS_LOCAL, router_id(satellite).packed)
        ends += _attribute(ADDRESS_PEER, router_id(neighbour).packed)
        self._ask(NEW_ADDRESS, ADDRESS.pack(socket.AF_INET, 32, index) + ends)

    def _ask(self, kind: int, body: bytes, flags: int = ACKNOWLEDGE) -> list[bytes]:
        self._requests.send(HEADER.pack(HEADER.size + len(body), kind, REQUEST | flags) + body)
        answers = []
        while True:
            for answer_kind, answer in _messages(self._requests.recv(1 << 16)):
                if answer_kind not in (ERROR, DONE):
                    answers.append(answer)
                elif number := -struct.unpack_from("=i", answer)[0]:
                    raise OSError(number, f"netlink request {kind}: {os.strerror(number)}")
                else:
                    return answers

    def _route(self, kind: int, body: bytes) -> list[Route]:
        """The route in a message, unless it is not a daemon's route of the main table."""
        length, table, origin, route_type = ROUTE.unpack_from(body)
        if table != MAIN_TABLE or origin == BY_THE_KERNEL:
            return []
        values, at = {}, ROUTE.size
        while at < len(body):
            size, name = ATTRIBUTE.unpack_from(body, at)
            values[name] = body[at + ATTRIBUTE.size : at + size]
            at += size + -size % 4
        address = int.from_bytes(values.get(DESTINATION, b""))
        (metric,) = struct.unpack("=I", values.get(METRIC, bytes(4)))
        if kind == DELETE_ROUTE:
            return [Route(address, length, metric, None)]
        indexes = list(struct.unpack("=i", values.get(OUT_INTERFACE, bytes(4))))
        hops, at = values.get(MULTIPATH, b""), 0
        while at < len(hops):
            size, flags, index = NEXT_HOP.unpack_from(hops, at)
            indexes += [index] * (not flags & DEAD)
            at += size
        ports = {self._ports[i] for i in indexes if i in self._ports and route_type == UNICAST}
        return [Route(address, length, metric, tuple(sorted(ports)))]


def _attribute(name: int, value: bytes) -> bytes:
    return ATTRIBUTE.pack(ATTRIBUTE.size + len(value), name) + value + bytes(-len(value) % 4)


def _messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        size, kind, _ = HEADER.unpack_from(data, at)
        yield kind, data[at + HEADER.size : at + size]
        at += size + -size % 4
