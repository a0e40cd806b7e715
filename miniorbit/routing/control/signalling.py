"""The cost of control, in messages or bytes times hops: by the paper's formula, and as counted."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import dijkstra

from miniorbit.routing.control import message_sizes as sizes
from miniorbit.routing.interface import events
from miniorbit.routing.interface._header_routes import Announcements
from miniorbit.routing.interface.actions import Send
from miniorbit.space.clusters import Clusters
from miniorbit.space.constellation import Constellation
from miniorbit.space.graph import link_matrix

KINDS = (
    "reports",
    "instructions",
    "notices",
    "packets_without_rule",
    "between_controllers",
    "polls",
)
_HANDOVERS = "handover_announcements"  # a further kind, listed only for a run that has any
LINK_NOTICES = (events.LinkChange, events.ShutdownWarning, events.CapacityChange)


class Meter:
    """Counts one controller's messages. Each takes the fewest hops, with every link on."""

    def __init__(self, clusters: Clusters, cluster: int) -> None:
        self._hops: list[int] = clusters.hops[cluster].tolist()
        self._peer_hops = [self._hops[satellite] for satellite in clusters.controller]
        self._members = set(clusters.members[cluster].tolist())
        self._messages, self._bytes = dict.fromkeys(KINDS, 0), dict.fromkeys(KINDS, 0)
        self._reporters = np.empty(0, np.int64)
        self._report_hops = self._poll_hops = 0

    def received(self, event: events.Event) -> None:
        """Counts the messages that brought this event."""
        if type(event) is events.Reports:
            self._count_reports(event)
        elif type(event) is events.Handover:
            satellite = (event.new if event.new in self._members else event.old) or 0
            self._count("notices", self._hops[satellite], sizes.NOTICE)
        elif isinstance(event, LINK_NOTICES):
            self._count("notices", self._hops[event.satellite], sizes.NOTICE)

    def sent(self, message: Send) -> None:
        """Counts a message to other controllers."""
        hops = sum(map(self._peer_hops.__getitem__, message.clusters))
        if type(message.content) is not Announcements:
            self._count("between_controllers", hops, sizes.HEADER + sizes.packed(message.content))
            return
        self._messages.setdefault(_HANDOVERS, 0)
        self._bytes.setdefault(_HANDOVERS, 0)
        for announcement in message.content.places.items():
            self._count(_HANDOVERS, hops, sizes.HEADER + sizes.packed(announcement))

    def instructed(self, satellites: Sequence[int], *, removal: bool) -> None:
        """Counts the installation or removal of a rule in each of the satellites."""
        hops = sum(map(self._hops.__getitem__, satellites))
        self._count("instructions", hops, sizes.RULE_REMOVAL if removal else sizes.RULE)

    def rule_expired(self, satellite: int) -> None:
        """Counts a satellite's notice that a rule has expired."""
        self._count("notices", self._hops[satellite], sizes.RULE_EXPIRY)

    def packet_held(self, satellite: int) -> None:
        """Counts the trip of a packet without a rule, to the controller and back."""
        self._count("packets_without_rule", 2 * self._hops[satellite], sizes.HELD_PACKET)

    def totals(self) -> dict[str, int]:
        """Messages times hops, by kind."""
        return dict(self._messages)

    def byte_totals(self) -> dict[str, int]:
        """Bytes times hops, by kind."""
        return dict(self._bytes)

    def _count(self, kind: str, hops: int, message_bytes: int) -> None:
        self._messages[kind] += hops
        self._bytes[kind] += hops * message_bytes

    def _count_reports(self, reports: events.Reports) -> None:
        """A controller polls its own satellites. Interface nodes report without being asked."""
        hops = self._hops
        if reports.satellites is not self._reporters:
            self._reporters, reporters = reports.satellites, reports.satellites.tolist()
            self._report_hops = sum(hops[s] for s in reporters)
            self._poll_hops = sum(hops[s] for s in reporters if s in self._members)
        self._count("polls", self._poll_hops, sizes.POLL)
        self._count("reports", self._report_hops, sizes.PORT_REPORT)
        counter_hops = sum([hops[flow[0]] for flow in (*reports.rates_bps, *reports.flows_bps)])
        self._bytes["reports"] += counter_hops * sizes.FLOW_COUNTER


def formula(constellation: Constellation, clusters: Clusters) -> dict[str, int]:
    """What one network update costs under each scheme."""
    idlb = idlb_packets_per_update(clusters)
    sharing = sum(
        int(clusters.hops[cluster, clusters.controller[clusters.surrounding(cluster)]].sum())
        for cluster in range(clusters.count)
    )
    return {"idlb": idlb, "idlb_sharing": idlb + sharing, "central": _central(constellation)}


def _central(constellation: Constellation) -> int:
    """A report from and instructions to every satellite, with the controller in the middle."""
    wiring = link_matrix(constellation, np.ones(constellation.neighbours.shape))
    middle = np.searchsorted(constellation.plane, constellation.planes // 2)
    hops = dijkstra(wiring, indices=middle)
    return 2 * int(hops[np.isfinite(hops)].sum())


def mean_controller_hops(clusters: Clusters) -> float:
    """H_c: the mean hops from a satellite to its controller, except from the controller's own."""
    others = len(clusters.of) - clusters.count
    return _member_hops(clusters) / others if others else 0.0


def idlb_packets_per_update(clusters: Clusters) -> int:
    """The cost of one IDLB network update, in messages times hops.

    Each member sends a report and gets instructions, and each interface node sends a report.
    """
    interfaces = sum(
        clusters.hops[c, nodes].sum() for c, nodes in enumerate(clusters.interface_nodes)
    )
    return 2 * _member_hops(clusters) + int(interfaces)


def _member_hops(clusters: Clusters) -> int:
    return int(sum(clusters.hops[c, members].sum() for c, members in enumerate(clusters.members)))
