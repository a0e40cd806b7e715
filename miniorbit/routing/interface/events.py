"""What a policy is told. Whatever happened elsewhere arrives late by its propagation delay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from miniorbit.arrays import Floats, Ints
from miniorbit.routing.interface._causes import Caused
from miniorbit.routing.interface.actions import Match, Rule
from miniorbit.routing.interface.table_rules import FlowKey, Pattern, TableRule


@dataclass(frozen=True, slots=True)
class Tick(Caused):
    """The moment at which all controllers start to route by this step of the ephemeris.

    It comes a little after the step's beginning, when that step's handovers are known.
    """

    step: int


@dataclass(frozen=True, slots=True)
class NewFlow(Caused):
    """A packet matched no rule. It waits a short while for one."""

    match: Match
    connection: int = 0
    """Its protocol and ports, if the policy sets `tells_connections_apart`."""
    qos_class: int | None = field(default=None, compare=False)
    """The QoS class that the packet is marked with: 1, 2 or 3."""
    source_name: str = field(default="", compare=False)
    destination_name: str = field(default="", compare=False)


@dataclass(frozen=True, slots=True)
class RuleExpired(Caused):
    """A watched rule fell idle and is gone."""

    match: Match


@dataclass(frozen=True, slots=True)
class TableRuleExpired(Caused):
    """A table rule with `expires` fell idle in this satellite, and is gone from it."""

    satellite: int
    pattern: Pattern


@dataclass(frozen=True, slots=True)
class Handover(Caused):
    """A terminal attaches to `new` and leaves `old`. The controllers of both are told."""

    terminal: int
    """The terminal's layer 2 address."""
    old: int | None
    new: int | None
    time_s: float
    overlap_s: float
    """The old link lasts this long after `time_s`."""
    step: int
    terminal_name: str = field(default="", compare=False)


@dataclass(frozen=True, slots=True)
class ShutdownWarning(Caused):
    """One of the cluster's links is about to be switched off."""

    satellite: int
    port: int


@dataclass(frozen=True, slots=True)
class LinkChange(Caused):
    """One of the cluster's links went down or came up."""

    satellite: int
    port: int
    up: bool
    step: int


@dataclass(frozen=True, slots=True)
class CapacityChange(Caused):
    """One of the cluster's links between satellites has a new rate, in the direction from `port`.

    The loads in later Reports are shares of this rate.
    """

    satellite: int
    port: int
    rate_bps: float


@dataclass(frozen=True, slots=True)
class Reports(Caused):
    """The counters of one update interval, from the monitored satellites that answered."""

    satellites: Ints
    load: Floats
    """A row for each of `satellites`, a column per port: traffic offered, over the link's rate."""
    rates_bps: Mapping[Match, float]
    """The rate of each watched rule of the cluster that has been in place long enough to tell."""
    flows_bps: Mapping[FlowKey, float] = field(default_factory=dict)
    """The rate of each flow that a rule with `counts_flows` has matched, until the flow is silent
    for the idle timeout. The label is the one that the packets have after that rule."""


@dataclass(frozen=True, slots=True)
class Message(Caused):
    """What another controller sent."""

    sender: int
    content: object


@dataclass(frozen=True, slots=True)
class Alarm(Caused):
    """The time of a Wake has come."""

    reason: object


@dataclass(frozen=True, slots=True)
class Takeover(Caused):
    """This controller succeeds one that failed. It has been told the step, links and terminals."""

    rules: Mapping[Match, Rule]
    """The exact rules that the switches hold."""
    table_rules: Sequence[TableRule] = ()
    """The switches' table rules, each naming one satellite."""


Event = (
    Takeover
    | Tick
    | NewFlow
    | RuleExpired
    | TableRuleExpired
    | Handover
    | ShutdownWarning
    | LinkChange
    | CapacityChange
    | Reports
    | Message
    | Alarm
)
