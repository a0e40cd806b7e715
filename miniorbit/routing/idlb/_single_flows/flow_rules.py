"""The rules that take single flows off their cluster's routes."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from miniorbit.routing.graphs.paths import Path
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
        self._held: dict[Flow, list[tuple[int, Pattern]]] = {}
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
        self._held[flow], hops = [], self._hops(flow, flow.path)[::-1]
        if wait_s:
            later = self._rules(flow, [hop for hop in hops if hop[:2] in in_use])
            self._switchovers[flow] = Switchover(now + wait_s, list(later), in_use)
            hops = [hop for hop in hops if hop[:2] not in in_use]
        yield from self._rules(flow, hops)

    def retire(self, flow: Flow, now: float) -> None:
        """Schedules the removal of the flow's rules, once the packets under way have passed."""
        if flow in self._held:
            if switchover := self._switchovers.get(flow):
                now = max(now, switchover.due_s)
            due_s = max(now, flow.expected_until_s) + self._drain_s
            self._retired |= dict.fromkeys(self._held.pop(flow), due_s)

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
        """The flow's rules for these hops, which are recorded as held."""
        _, _, source, destination, label, connection = flow.entry
        for (in_port, out_port), straight in itertools.groupby(hops, lambda hop: hop[1:]):
            fields = in_port, source, destination, None, label, None, None, connection or None
            pattern = Pattern(DIRECTION, SINGLE_FLOW, *fields)
            satellites = [satellite for satellite, *_ in straight]
            for satellite in satellites:
                self._held[flow].append((satellite, pattern))
                self._retired.pop((satellite, pattern), None)
            yield TableRule(satellites, pattern, out_port)
