"""Looks after the hosts' announcements, the shaper's gratuitous ARP, on their way to an app.

With `--follow-hosts`, a host's rules are deleted just as its announcement reaches the controller.
Any earlier, the app could install the old rules again. Any later, its new rules would go too.
"""

import asyncio
import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from miniorbit.ground.addresses import terminal_of
from miniorbit.ipc import messages
from miniorbit.ipc.openflow import OPENFLOW_HEADER, RawMessage
from miniorbit.space.ports import GROUND

from ..engine.layout import (
    _ANNOUNCEMENT,
    FLAGS_OFFSET,
    TRAILER_BYTES,
    TRAILER_MAGIC,
    _announcement_trailer,
)
from ._host_rules import CONTROLLER, HostRules
from .local_port import ANY, PACKET_IN_PORT_AT, PACKET_OUT
from .ports import OPENFLOW_10, OPENFLOW_15, port_field

ARP_REQUEST = bytes.fromhex("0806 0001 0800 06 04 0001")  # from the EtherType to the operation
ARP_END = struct.Struct("!6sI10x")  # the sender's addresses, and then the target's
BORN = struct.Struct("=q")  # the trailer's first field
HEAD_START_S = 0.001  # of the deletion before the announcement, since timers keep no order


@dataclass
class Announcement:
    """A host's latest announcement."""

    born_ns: int = 0
    arrivals: set[tuple[int, int]] = field(default_factory=set)
    """The satellites and ports at which it has come in."""
    clusters: set[int] = field(default_factory=set)
    """The clusters whose controllers have got it."""

    @property
    def has_shown_the_host(self) -> bool:
        """Whether a controller has got it from the ground port at which it entered."""
        return any(port == GROUND for _, port in self.arrivals)


class Announcements:
    """Passes each announcement on once for each link, and has the host's rules deleted."""

    def __init__(self, rules: HostRules | None = None, cluster_of: Sequence[int] = ()) -> None:
        """Without `rules`, nothing is deleted."""
        self.rules, self._cluster_of = rules, cluster_of
        self.start_ns = math.inf
        """Time 0. The announcements before it are no moves."""
        self._latest: defaultdict[int, Announcement] = defaultdict(Announcement)

    def admit(self, satellite: int, packet_in: RawMessage, delay_s: float) -> bool:
        """Whether the controller, which is `delay_s` away, should get this packet-in.

        Only an announcement that has come over the same link before is held back. The shaper sees
        to that too, but on the kernel back end it does not have the links between satellites.
        """
        version, _, _, data = packet_in
        if not (data.endswith(TRAILER_MAGIC) and data[-FLAGS_OFFSET] & _ANNOUNCEMENT):
            return True
        mac, ip = ARP_END.unpack_from(data, len(data) - TRAILER_BYTES - ARP_END.size)
        born_ns = BORN.unpack_from(data, len(data) - TRAILER_BYTES)[0]
        port = port_field(version).unpack_from(data, PACKET_IN_PORT_AT[version])[0]
        terminal = terminal_of(int.from_bytes(mac))
        if born_ns > self._latest[terminal].born_ns:
            self._latest[terminal] = Announcement(born_ns)
        latest = self._latest[terminal]
        if born_ns < latest.born_ns or (port < GROUND and (satellite, port) in latest.arrivals):
            return False
        latest.arrivals.add((satellite, port))
        if self.rules and born_ns > self.start_ns and latest.has_shown_the_host:
            self._forget_in(self._cluster_of[satellite], terminal, ip, delay_s - HEAD_START_S)
        return True

    def make_up_for(self, move: messages._HostMoved, version: int) -> bytes:
        """Returns nothing, or a packet-out that takes a host's announcement to the controller.

        That is needed if one of the app's rules has forwarded or dropped the announcement.
        """
        latest = self._latest[terminal_of(move.mac)]
        if latest.born_ns >= move.announced_ns and latest.has_shown_the_host:
            return b""
        mac = move.mac.to_bytes(6)
        frame = b"\xff" * 6 + mac + ARP_REQUEST + struct.pack("!6sI6xI", mac, move.ip, move.ip)
        return _to_controller(version, frame + _announcement_trailer(move.announced_ns))

    def _forget_in(self, cluster: int, terminal: int, ip: int, after_s: float) -> None:
        """The first controller to hear has all rules deleted, and each later one its own again."""
        assert self.rules is not None
        heard = self._latest[terminal].clusters
        if cluster in heard:
            return
        own = {s for s, of in enumerate(self._cluster_of) if of == cluster} if heard else None
        heard.add(cluster)
        if after_s > 0:
            asyncio.get_running_loop().call_later(after_s, self.rules.forget, terminal, ip, own)
        else:
            self.rules.forget(terminal, ip, own)


def _to_controller(version: int, frame: bytes) -> bytes:
    """The packet-out that makes a switch send its controller a frame, as if from the ground."""
    action = struct.pack("!HHIH6x", 0, 16, 0xFFFF_0000 | CONTROLLER, 0xFFFF)
    if version == OPENFLOW_10:
        body = struct.pack("!IHHHHHH", ANY, GROUND, 8, 0, 8, CONTROLLER, 0xFFFF)
    elif version < OPENFLOW_15:
        body = struct.pack("!IIH6x", ANY, GROUND, len(action)) + action
    else:  # the in-port is in a match
        body = struct.pack("!IH2xHHII4x", ANY, len(action), 1, 12, 0x8000_0004, GROUND) + action
    length = OPENFLOW_HEADER.size + len(body) + len(frame)
    return OPENFLOW_HEADER.pack(version, PACKET_OUT, length, 0) + body + frame
