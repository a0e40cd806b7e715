"""A baseline after the idea of Explicit Load Balancing (Taleb and others, Globecom 2006).

It is not that protocol, and its figures should not be quoted as ELB's.

Each satellite is free, fairly busy or busy, by its most loaded ISL. A busy one asks
its neighbours to send a share of their traffic another way. A fairly busy one warns them, so that
they do not choose it for that. Every hop is decided from the neighbours' states alone.

An OpenFlow switch decides nothing itself, so here its controller does it, from loads and not from
queue lengths, and diverts whole flows. Areas and the last hop are as in the reactive IDLB.
"""

import math

from miniorbit.routing.forecast import LAST_RESORT_MS
from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.interface import events
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.policy import Actions
from miniorbit.routing.reactive import ReactiveIdlb
from miniorbit.routing.reactive.balancer import Balancer
from miniorbit.routing.reactive.segments import Segment
from miniorbit.space.ports import GROUND

RETURN_PER_UPDATE = 0.05  # the share of traffic that returns to a satellite that is free again


class Detours(Balancer):
    """Chooses a path hop by hop, and diverts a share of the flows around busy satellites.

    Only a neighbour nearer to the target is ever chosen, so a flow cannot loop.
    """

    warned: set[int]
    diverted: dict[int, float]
    """The share of its traffic that each satellite has asked to be spared."""

    def choose(self, segment: Segment, target: int) -> Path | None:
        topology, closing = self._table.topology, self._status.closing
        remaining, path = topology.remaining_ms(target), [segment.entry.satellite]
        if remaining[path[0]] == math.inf:
            return None
        while (here := path[-1]) != target and here in self._own:
            options = sorted(
                (topology.weight_ms[link] + LAST_RESORT_MS * (link in closing) + remaining[n], n)
                for n, link in self._links[here]
                if remaining[n] < remaining[here]
            )
            best_ms, best = options[0]
            lot = hash((*segment.entry[2:4], best)) % 1009 / 1009
            if best != target and lot < self.diverted.get(best, 0):
                usable = (n for ms, n in options if ms < best_ms + LAST_RESORT_MS / 2)
                best = next((n for n in usable if n not in self.warned and n != best), best)
            path.append(best)
        return tuple(path)


class Elb(ReactiveIdlb):
    """The ELB-like policy. It sets from each report how much traffic must avoid each satellite."""

    balancer: Detours

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        super().__init__(knowledge, cluster)
        self.balancer.warned, self.balancer.diverted = set(), {}

    def balancer_class(self) -> type[Balancer]:
        return Detours

    def on_reports(self, event: events.Reports, now: float) -> Actions:
        settings, before = self.knowledge.settings, self.balancer.diverted
        loads = event.load[:, : GROUND - 1].max(axis=1)
        warned = loads > settings.elb_fairly_busy
        diverted = {node: share - RETURN_PER_UPDATE for node, share in before.items()}
        for node, load in zip(
            event.satellites[warned].tolist(), loads[warned].tolist(), strict=True
        ):
            diverted[node] = before.get(node, 0)
            if load > settings.elb_busy:  # enough to bring it back to fairly busy
                diverted[node] = 1 - (1 - diverted[node]) * settings.elb_fairly_busy / load
        self.balancer.warned = set(event.satellites[warned].tolist())
        self.balancer.diverted = {node: share for node, share in diverted.items() if share > 0}
        yield from self.network_update(event)
        if self.balancer.diverted != before:
            yield from self._reroute(self.segments)
