"""The rules that take single flows off their cluster's routes."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.idlb._route_order import SWITCH_S, full_queue_s
from miniorbit.routing.idlb._single_flows.flows import Flow
from miniorbit.routing.idlb.tables import DIRECTION, SINGLE_FLOW
from miniorbit.routing.interface.actions import Action, Wake
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import Pattern, RemoveTableRule, TableRule
from miniorbit.space.ports import OPPOSITE

Hop = tuple[int, int, int]
"""A satellite, and the ports by which a flow comes in and goes out."""


class FlowRulesDue(NamedTuple):
    """An alarm: some flows' rules are due to be installed or removed."""

    due_s: float


class Switchover(NamedTuple):
    """The rules that will turn a flow onto a new path, whose other rules have been sent."""

    due_s: float
    rules: list[TableRule]
    in_use: set[tuple[int, int]]
    """The satellites that the flow passes until then, each with the port by which it comes in."""


class FlowRules:
    """Installs and removes the rules of the flows that have paths of their own.

    Such a flow has a rule in every satellite of its path but the last.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._wiring = knowledge.constellation.wiring
        self._drain_s = 2 * knowledge.cluster_delay_s
        self._queue_s = full_queue_s(knowledge)
        # A removal may reach the next switch a hop sooner, and a packet gets there a hop later.
        self._hop_s = 2 * knowledge.ephemeris.long_hop_s + self._queue_s + SWITCH_S
        self._held: dict[Flow, list[tuple[int, Pattern]]] = {}  # in the order of the path
        self._switchovers: dict[Flow, Switchover] = {}
        self._retired: dict[tuple[int, Pattern], float] = {}  # when to remove each
        self._alarm_s = math.inf

    def __contains__(self, flow: Flow) -> bool:
        return flow in self._held

    def __len__(self) -> int:
        return len(self._held)

    def install(
        self, flow: Flow, now: float, wait_s: float = 0, old_path: Path = ()
    ) -> Iterator[TableRule]:
        """The rules for the flow's path, which replace the flow's earlier rules.

        The far end comes first. With `wait_s`, the rules that packets on `old_path` would meet are
        left to `release`, so that a packet on the new path finds all the rules in place.
        """
        self.retire(flow, now + wait_s)
        in_use = {flow.entry[:2], *(hop[:2] for hop in self._hops(flow, old_path))}
        if earlier := self._switchovers.pop(flow, None):
            in_use |= earlier.in_use
            wait_s = max(wait_s, earlier.due_s - now)
        hops = self._hops(flow, flow.path)
        self._held[flow] = [(hop[0], _pattern(flow, hop[1])) for hop in hops]
        for rule in self._held[flow]:
            self._retired.pop(rule, None)
        hops.reverse()
        if wait_s:
            later = self._rules(flow, [hop for hop in hops if hop[:2] in in_use])
            self._switchovers[flow] = Switchover(now + wait_s, list(later), in_use)
            hops = [hop for hop in hops if hop[:2] not in in_use]
        yield from self._rules(flow, hops)

    def retire(self, flow: Flow, now: float, *, hop_by_hop: bool = False) -> None:
        """Schedules the removal of the flow's rules, once the packets under way have passed.

        A packet that lost its rules halfway would follow the cluster's route, which may lead back.
        So if packets may go on entering the path, use `hop_by_hop`: the first rule is removed
        first, and each later rule when the last packet from the rule before it has passed.
        """
        if flow in self._held:
            if switchover := self._switchovers.get(flow):
                now = max(now, switchover.due_s)
            due_s = max(now, flow.expected_until_s) + self._drain_s
            rules = self._held.pop(flow)
            if not hop_by_hop:
                due_s += len(rules) * self._queue_s
            for place, rule in enumerate(rules):
                self._retired[rule] = at_s = due_s + place * self._hop_s * hop_by_hop
                flow.rules_until_s = max(flow.rules_until_s, at_s)

    def release(self, now: float) -> Iterator[Action]:
        """The installations and removals that are due, and an alarm for the next ones."""
        if not (self._switchovers or self._retired) and self._alarm_s == math.inf:
            return
        now += 1e-6
        for flow in [flow for flow, later in self._switchovers.items() if later.due_s <= now]:
            yield from self._switchovers.pop(flow).rules
        yield from self.remove_retired(now)
        if self._alarm_s <= now:
            self._alarm_s = math.inf
        times_s = [*self._retired.values(), *(later.due_s for later in self._switchovers.values())]
        if times_s and min(times_s) < self._alarm_s:
            self._alarm_s = min(times_s)
            yield Wake(self._alarm_s, FlowRulesDue(self._alarm_s))

    def remove_retired(self, now: float) -> list[RemoveTableRule]:
        """Removes the retired rules whose time has come."""
        if not self._retired:
            return []
        due: dict[Pattern, list[int]] = {}
        for satellite, pattern in [key for key, due_s in self._retired.items() if due_s <= now]:
            del self._retired[satellite, pattern]
            due.setdefault(pattern, []).append(satellite)
        return [RemoveTableRule(satellites, pattern) for pattern, satellites in due.items()]

    def _hops(self, flow: Flow, path: Path) -> list[Hop]:
        hops, in_port = [], flow.entry.in_port
        for near, far in itertools.pairwise(path):
            hops.append((near, in_port, out_port := self._wiring[near][far]))
            in_port = OPPOSITE[out_port]
        return hops

    def _rules(self, flow: Flow, hops: list[Hop]) -> Iterator[TableRule]:
        """The flow's rules for these hops. Satellites in a straight line share one rule."""
        for (in_port, out_port), straight in itertools.groupby(hops, lambda hop: hop[1:]):
            yield TableRule([hop[0] for hop in straight], _pattern(flow, in_port), out_port)


def _pattern(flow: Flow, in_port: int) -> Pattern:
    _, _, source, destination, label, connection = flow.entry
    fields = in_port, source, destination, None, label, None, None, connection or None
    return Pattern(DIRECTION, SINGLE_FLOW, *fields)
