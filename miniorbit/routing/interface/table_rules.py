"""Rules that are not tied to one pair of terminals, in a pipeline of numbered tables.

A switch first looks for a `Rule` with the packet's exact `Match`. If there is none, the packet
starts in table 1. In each table the matching rule of the highest priority applies, and either sends
the packet out or passes it to a later table. A packet that matches nothing goes to the controller.
"""

from collections.abc import Sequence
from typing import NamedTuple

UNLABELLED = 0
MAX_LABEL = 4094  # the largest that fits a VLAN id alone; `Knowledge.max_label` is the limit
ANY_LABEL = 0
"""As a `label_mask`: every packet that has a label."""
DROP = 0
"""As an `out_port`: discard the packet. The results count it as having no route."""
MAX_TABLE, MAX_PRIORITY, MAX_MARK = 100, 60_000, 2**32 - 1
ICMP, TCP, UDP = 1, 6, 17


class Pattern(NamedTuple):
    """Which packets a table rule applies to. A field that is None matches every packet."""

    table: int = 1
    priority: int = 0
    """Rules that can match the same packet in one table need different priorities."""
    in_port: int | None = None
    source: int | None = None
    destination: int | None = None
    area: int | None = None
    """The geographical area in the destination's address."""
    label: int = UNLABELLED
    label_mask: int | None = None
    """With a mask, only these bits of the label are compared, and the packet must have a label."""
    mark: int | None = None
    """What a rule in an earlier table of this switch wrote. Each packet starts with 0."""
    connection: int | None = None
    """See `connection_of`. The policy must set `tells_connections_apart`."""


class TableRule(NamedTuple):
    """Install this rule in each of the satellites, in place of any with the same pattern.

    Give either `out_port` or `next_table`.
    """

    satellites: Sequence[int]
    pattern: Pattern
    out_port: int | None = None
    next_table: int | None = None
    label: int | None = None
    """The packet's label from here on; None leaves it alone. The ground port takes it off."""
    mark: int | None = None
    """A number for later tables of the same switch to match on: OpenFlow's metadata."""
    expires: bool = False
    """Remove the rule when it falls idle, and tell the policy. Otherwise it stays."""
    counts_flows: bool = False
    """Have the switch keep a counter for each flow that this rule matches. See `Reports`."""


class RemoveTableRule(NamedTuple):
    """Remove the rule with exactly this pattern from those of the satellites that hold it."""

    satellites: Sequence[int]
    pattern: Pattern


class FlowKey(NamedTuple):
    """One flow at one port of a satellite: a `Match`, and the flow's connection."""

    satellite: int
    in_port: int
    source: int
    destination: int
    label: int
    connection: int = 0
    """0 unless the policy sets `tells_connections_apart`."""


def connection_of(protocol: int, source_port: int = 0, destination_port: int = 0) -> int:
    """One number for an IP protocol and, with TCP and UDP, the two ports."""
    return protocol << 32 | source_port << 16 | destination_port


def protocol_and_ports(connection: int) -> tuple[int, int, int]:
    """The reverse of `connection_of`."""
    return connection >> 32, connection >> 16 & 0xFFFF, connection & 0xFFFF
