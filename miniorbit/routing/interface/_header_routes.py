"""Paths that travel in the packet's header, so that only the ingress has a rule for a flow.

The header is a Network Service Header (NSH, RFC 8300) with 128 bits of context. A satellite has
four links, so each link of a path takes two bits.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

from miniorbit.routing.interface.actions import UNLABELLED, Match, Rule
from miniorbit.space.ports import GROUND

HEADER_BYTES = 24
MOST_LINKS = 63  # the header's TTL counts the links that are left, and has six bits


class HeaderRoute(Rule):
    """A watched rule at an ingress, which writes the path into each of the flow's packets.

    Without any ports, the rule discards the packets, and they count as over the hop limit.
    """

    ports: tuple[int, ...]
    """The port by which the packet leaves each satellite, from the ingress to the last but one."""

    def __new__(cls, match: Match, ports: Sequence[int]) -> Self:
        rule = super().__new__(cls, match, ports[0] if ports else GROUND, UNLABELLED, True)
        rule.ports = tuple(ports)
        return rule

    def __getnewargs__(self) -> tuple[Match, tuple[int, ...]]:
        return self.match, self.ports

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HeaderRoute) and self.__getnewargs__() == other.__getnewargs__()

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self.match, self.ports))

    def __repr__(self) -> str:
        return f"HeaderRoute({self.match}, {self.ports})"


class Announcements(NamedTuple):
    """Messages to other controllers, one for each terminal, that tell of its handover.

    Handovers coincide only because the orbits move in steps. So these messages are delivered
    together, but each is counted by itself.
    """

    places: dict[int, tuple[float, int | None]]
    """For each terminal: the time at which it attached, and its satellite or None."""
