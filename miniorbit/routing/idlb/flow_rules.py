"""The rules that take single flows off their cluster's routes."""

import itertools
from collections.abc import Iterator

from miniorbit.routing.idlb.flows import Flow
from miniorbit.routing.idlb.tables import DIRECTION, SINGLE_FLOW
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import Pattern, RemoveTableRule, TableRule
from miniorbit.space.ports import OPPOSITE


class FlowRules:
    """Installs and removes the rules of the flows that have paths of their own.

    Such a flow has a rule in every satellite of its path but the last.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._wiring = knowledge.constellation.wiring
        self._drain_s = 2 * knowledge.cluster_delay_s
        self._held: dict[Flow, list[tuple[int, Pattern]]] = {}
        self._retired: dict[tuple[int, Pattern], float] = {}  # when to remove each

    def __contains__(self, flow: Flow) -> bool:
        return flow in self._held

    def __len__(self) -> int:
        return len(self._held)

    def install(self, flow: Flow, now: float) -> Iterator[TableRule]:
        """The rules for the flow's path, which replace the flow's earlier rules.

        The far end comes first, so that a packet on the new path finds all the rules in place.
        """
        self.retire(flow, now)
        _, in_port, source, destination, label, connection = flow.entry
        hops = []
        for near, far in itertools.pairwise(flow.path):
            hops.append((near, in_port, out_port := self._wiring[near][far]))
            in_port = OPPOSITE[out_port]
        held = self._held[flow] = []
        for (in_port, out_port), straight in itertools.groupby(reversed(hops), lambda hop: hop[1:]):
            fields = in_port, source, destination, None, label, None, None, connection
            pattern, satellites = (
                Pattern(DIRECTION, SINGLE_FLOW, *fields),
                [s for s, *_ in straight],
            )
            for satellite in satellites:
                held.append((satellite, pattern))
                self._retired.pop((satellite, pattern), None)
            yield TableRule(satellites, pattern, out_port)

    def retire(self, flow: Flow, now: float) -> None:
        """Schedules the removal of the flow's rules, once the packets under way have passed."""
        if flow in self._held:
            due_s = max(now, flow.expected_until_s) + self._drain_s
            self._retired |= dict.fromkeys(self._held.pop(flow), due_s)

    def remove_retired(self, now: float) -> list[RemoveTableRule]:
        """Removes the retired rules whose time has come."""
        if not self._retired:
            return []
        due: dict[Pattern, list[int]] = {}
        for satellite, pattern in [key for key, due_s in self._retired.items() if due_s <= now]:
            del self._retired[satellite, pattern]
            due.setdefault(pattern, []).append(satellite)
        return [RemoveTableRule(satellites, pattern) for pattern, satellites in due.items()]
