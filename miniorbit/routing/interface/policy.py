"""The base class of all routing policies."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.routing.forecast import Failures
from miniorbit.routing.interface import events
from miniorbit.routing.interface._offered import offered
from miniorbit.routing.interface._parameters import in_force
from miniorbit.routing.interface.actions import Action, Remove
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.clusters import Clusters
from miniorbit.world.gateway_choice import GatewayChoice

Actions = Iterable[Action]


class Policy:
    """One instance runs in each cluster's controller and writes rules for that cluster alone.

    Override the handlers you need. Each gets an event and the time in scenario seconds, and
    returns or yields actions.
    """

    monitors: ClassVar[Literal["nothing", "cluster", "interfaces"]] = "nothing"
    """Which satellites send Reports: none, the cluster's own, or also its interface nodes."""

    settings: ClassVar[Mapping[str, object]] = {}
    """Scenario keys that this policy needs, as for `--set`."""

    parameters: Mapping[str, Any] = {}
    """The policy's own keys, which a scenario sets in `[policy]`.

    The class gives each name a default, as in `{"alpha": 2.0}`, or a pair of a type and a default.
    A `Path` names a file, which the run folder keeps. An instance has the values in force here.
    """

    tells_connections_apart: ClassVar[bool] = False
    """Whether flows between one pair of terminals differ by their protocol and ports."""

    gateway_choice: ClassVar[type[GatewayChoice]] = GatewayChoice
    """What chooses the gateways that traffic passes, in a scenario whose gateways relay."""

    _writes_paths_into_packets: ClassVar[bool] = False
    """Whether its rules may be `HeaderRoute`s. The switches then get rules to follow a header."""

    _is_single_agent: ClassVar[bool] = False
    """Whether it is a learned policy that sees the whole network. Its results say so."""

    _event_s = 0.0  # the time of the event that is being handled

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        self.knowledge = knowledge
        self.cluster = cluster
        if isinstance(table := type(self).parameters, Mapping) and self.parameters is table:
            self.parameters = in_force(type(self), knowledge._parameters)
        self.others = [other for other in knowledge.shell_clusters if other != cluster]
        self._handlers: dict[type, Callable[[Any, float], Actions]] = {
            events.Tick: self.on_tick,
            events.NewFlow: self.on_new_flow,
            events.RuleExpired: self.on_rule_expired,
            events.TableRuleExpired: self.on_table_rule_expired,
            events.Handover: self.on_handover,
            events.ShutdownWarning: self.on_shutdown_warning,
            events.LinkChange: self.on_link_change,
            events.CapacityChange: self.on_capacity_change,
            events.Reports: self.on_reports,
            events.Message: self.on_message,
            events.Alarm: self.on_alarm,
            events.Takeover: self.on_takeover,
        }

    @classmethod
    def monitored(cls, clusters: Clusters, cluster: int) -> Ints:
        """The satellites that report to this cluster's controller, its own first."""
        if cls.monitors == "nothing":
            return np.empty(0, np.int64)
        if cls.monitors == "cluster":
            return clusters.members[cluster]
        return np.concatenate([clusters.members[cluster], clusters.interface_nodes[cluster]])

    @classmethod
    def switching_table(
        cls, knowledge: Knowledge, cluster: int, step: int, failures: Failures
    ) -> list[tuple[int, ...]] | None:
        """For each geographical area, the clusters to which this one passes its packets.

        Only the live view asks for it. None means that the policy has no such table.
        """
        return None

    def owns(self, satellite: int | None) -> bool:
        """Whether the satellite belongs to this controller's cluster."""
        return satellite is not None and self.knowledge.cluster_of[satellite] == self.cluster

    @offered
    def now_s(self) -> float:
        """The scenario time of the event that is being handled."""
        return self._event_s

    def name_of(self, terminal: int) -> str:
        """A terminal's name, for its address in an event, a `Match` or a `FlowKey`."""
        return self.knowledge._name_of(terminal)

    def record(self, name: str, value: float) -> None:
        """Adds a figure of your own to the run's records.csv, with the time and the cluster.

        The report draws it over time, and a sweep averages it.
        """
        self.knowledge._recorder.add(type(self).__name__, self._event_s, self.cluster, name, value)

    def look_ahead(self, step: int) -> None:
        """Works out early what the policy will need when that step begins. It changes no result.

        The emulator calls it in a quiet moment, because all controllers share the machine's cores.
        """
        self.knowledge.forecast.prepare(step)

    def handle(self, event: events.Event, now: float) -> Actions:
        """Passes the event to its handler, and returns the handler's actions."""
        self._event_s = now
        return self._handlers[type(event)](event, now) or ()

    def on_tick(self, event: events.Tick, now: float) -> Actions:
        """Called when all controllers start to route by a new step of the ephemeris."""
        return ()

    def on_new_flow(self, event: events.NewFlow, now: float) -> Actions:
        """Called when a packet matches no rule. The packet waits a short while for a rule."""
        return ()

    def on_rule_expired(self, event: events.RuleExpired, now: float) -> Actions:
        """Called when a watched rule has fallen idle and is gone."""
        return ()

    def on_table_rule_expired(self, event: events.TableRuleExpired, now: float) -> Actions:
        """Called when a table rule with `expires` has fallen idle in one satellite."""
        return ()

    def on_handover(self, event: events.Handover, now: float) -> Actions:
        """Called when a terminal attaches to or leaves one of the cluster's satellites."""
        return ()

    def on_shutdown_warning(self, event: events.ShutdownWarning, now: float) -> Actions:
        """Called when one of the cluster's links is about to be switched off."""
        return ()

    def on_link_change(self, event: events.LinkChange, now: float) -> Actions:
        """Called when one of the cluster's links has gone down or come up."""
        return ()

    def on_capacity_change(self, event: events.CapacityChange, now: float) -> Actions:
        """Called when one of the cluster's links gets another rate than the scenario's."""
        return ()

    def on_reports(self, event: events.Reports, now: float) -> Actions:
        """Called with the counters of each update interval, if `monitors` asks for them."""
        return ()

    def on_message(self, event: events.Message, now: float) -> Actions:
        """Called when another controller's `Send` arrives."""
        return ()

    def on_alarm(self, event: events.Alarm, now: float) -> Actions:
        """Called when the time of a `Wake` has come."""
        return ()

    def on_takeover(self, event: events.Takeover, now: float) -> Actions:
        """Called when this controller succeeds a failed controller.

        By default the old exact rules are removed, so their flows come back as new flows.

        Table rules stay until the policy replaces or removes them.
        """
        return [Remove(match) for match in event.rules]
