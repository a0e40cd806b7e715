"""Orders the changes of a cluster's routes, so that no packet is sent back to where it has been.

Suppose that a route leads from satellite A to B, and is to lead from B to A. If B's switch is the
first to apply its new rule, packets bounce between the two. So B's rule is held back until A has
changed, and until the packets that A sent the old way have passed. The idea is that of the ordered
updates of RFC 6976.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from miniorbit.routing.idlb.weights import CLOSING, Weights
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import Pattern, RemoveTableRule, TableRule
from miniorbit.space.ports import GROUND, PORTS

SWITCH_S = 0.03  # allowed for a real switch to apply a rule that has reached it
LONGEST_QUEUE_S = 0.4  # the most allowed for one queue, or huge buffers would stall all changes


def full_queue_s(knowledge: Knowledge) -> float:
    """The time to allow for a packet's wait in the full queue of a link between satellites."""
    return min(8 * knowledge.rates.buffer_bytes / knowledge.rates.isl_bps, LONGEST_QUEUE_S)


@dataclass(slots=True)
class Route:
    """The rules for one target. Each table gives the output port by satellite."""

    sent: dict[int, int] = field(default_factory=dict)
    waiting: dict[int, int] = field(default_factory=dict)
    """The new rules that are held back."""
    replaced: list[tuple[float, dict[int, int]]] = field(default_factory=list)
    """Old rules, each with the time until which packets that followed them may be under way."""


class RouteOrder:
    """Holds back each changed rule that could close a circle with the old rules of its route."""

    def __init__(self, knowledge: Knowledge, weights: Weights) -> None:
        self._neighbours, self._weights = knowledge.constellation.neighbour_lists, weights
        self._knowledge, self._round_s = knowledge, 0.0
        self._routes: dict[Pattern, Route] = {}
        self._changing: dict[Pattern, Route] = {}  # the routes with waiting rules
        self.next_round_s: float | None = None
        """When to call `release` again. None if no rule is held back."""

    def release(
        self,
        rules: Sequence[TableRule],
        removals: Sequence[RemoveTableRule],
        now: float,
        overloaded: Iterable[int] = (),
    ) -> list[TableRule]:
        """Takes in the routes' changes. Returns the rules, new or held back, that may go now.

        `overloaded` are the ids of the links on which packets may be waiting in a queue.
        """
        if not (rules or removals or self._changing):
            return []
        self._round_s = self._knowledge.cluster_delay_s + SWITCH_S + self._queues_s(overloaded)
        for satellites, pattern in removals:
            if route := self._routes.get(pattern):
                for satellite in satellites:
                    route.sent.pop(satellite, None)
                    route.waiting.pop(satellite, None)
                if not (route.sent or route.waiting):
                    del self._routes[pattern]
                    self._changing.pop(pattern, None)
        for satellites, pattern, port, *_ in rules:
            assert port is not None
            if (route := self._routes.get(pattern)) is None:
                route = self._routes[pattern] = Route()
            self._changing[pattern] = route
            route.waiting.update(dict.fromkeys(satellites, port))
        released = [r for item in self._changing.items() for r in self._round(*item, now)]
        self._changing = {p: route for p, route in self._changing.items() if route.waiting}
        rounds_s = (
            min((until_s for until_s, _ in route.replaced), default=now)
            for route in self._changing.values()
        )
        self.next_round_s = min(rounds_s, default=None)
        return released

    def _queues_s(self, overloaded: Iterable[int]) -> float:
        """The time that a packet may spend in queues, on as many hops as a round allows for."""
        knowledge, own = self._knowledge, self._weights.links
        queues = len({n for n in overloaded if n // PORTS in own and n % PORTS + 1 != GROUND})
        hops = round(knowledge.cluster_delay_s / knowledge.ephemeris.long_hop_s)
        return min(queues, hops) * full_queue_s(knowledge)

    def _round(self, pattern: Pattern, route: Route, now: float) -> Iterator[TableRule]:
        """Sends those of a route's waiting rules that are safe, or all if they cannot wait."""
        route.replaced = [old for old in route.replaced if old[0] > now + 1e-6]
        ready = list(route.waiting)
        if route.sent and self._can_wait(route, now):
            ready = [satellite for satellite in ready if not self._may_return(route, satellite)]
        if old_ports := {s: route.sent[s] for s in ready if s in route.sent}:
            route.replaced.append((now + self._round_s, old_ports))
        by_port: dict[int, list[int]] = {}
        for satellite in ready:
            route.sent[satellite] = port = route.waiting.pop(satellite)
            by_port.setdefault(port, []).append(satellite)
        return (TableRule(satellites, pattern, port) for port, satellites in by_port.items())

    def _can_wait(self, route: Route, now: float) -> bool:
        """Whether the links of the old rules are up, and will stay up through one more round."""
        ephemeris = self._knowledge.ephemeris
        round_end_s = max([now + self._round_s, *(until_s for until_s, _ in route.replaced)])
        until_s = round_end_s + 2 * self._knowledge.cluster_delay_s
        steps = range(self._weights.step + 1, int(until_s / ephemeris.step_s) + 1)
        for satellite in route.waiting.keys() & route.sent.keys():
            column = route.sent[satellite] - 1
            link = self._weights.links[satellite].get(self._neighbours[satellite][column])
            if link is None or (
                link[1] >= CLOSING
                and not all(ephemeris.links(step).up[satellite, column] for step in steps)
            ):
                return False
        return True

    def _may_return(self, route: Route, start: int) -> bool:
        """Whether any mix of old and new rules leads from the satellite's new port back to it."""
        if route.waiting[start] in (GROUND, route.sent.get(start)):
            return False
        tables = route.sent, route.waiting, *(ports for _, ports in route.replaced)
        neighbours = self._neighbours
        reached = [neighbours[start][route.waiting[start] - 1]]
        for here in reached:
            for table in tables:
                if (port := table.get(here, GROUND)) != GROUND:
                    if (onward := neighbours[here][port - 1]) == start:
                        return True
                    if onward not in reached:
                        reached.append(onward)
        return False
