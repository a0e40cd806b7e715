"""What a source-routing policy can learn before it chooses: flows, loads and the best paths."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from miniorbit.errors import RunError
from miniorbit.routing.building_blocks._heard_loads import ClusterLoads, Loads
from miniorbit.routing.forecast import LAST_RESORT_MS, NO_FAILURES
from miniorbit.routing.graphs.paths import shortest_paths
from miniorbit.routing.interface import events
from miniorbit.routing.interface._offered import offered
from miniorbit.routing.interface.actions import Match, Send
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.policy import Actions, Policy
from miniorbit.space.ports import link_id

AUDIENCES = ("nobody", "neighbours", "all")


@dataclass(frozen=True)
class RoutedFlow:
    """All traffic from one terminal to another, as the controller of its ingress knows it."""

    source: str
    destination: str
    """The terminals' names."""
    qos_class: int | None
    """The class of the flow's first packet. None for a flow that a failed controller had set up."""
    rate_bps: float | None
    """Its rate in the latest reports. None until then, and if `monitors` is "nothing"."""
    path: tuple[int, ...] | None
    """The satellites that were last chosen for it. None for a new flow."""
    match: Match
    """What its rule at the ingress matches. It identifies the flow until its source hands over."""


class Informed(Policy):
    """The part of `SourceRouting` that keeps what `choose_path` may ask for."""

    shares_loads: ClassVar[Literal["nobody", "neighbours", "all"]] = "nobody"
    """The controllers that get this cluster's loads after each update. It counts as signalling."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.shares_loads not in AUDIENCES:
            raise ValueError(f"shares_loads must be one of {AUDIENCES}, not {cls.shares_loads!r}")
        if cls.shares_loads != "nobody" and cls.monitors == "nothing":
            cls.monitors = "cluster"

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        super().__init__(knowledge, cluster)
        self.topology = knowledge.forecast.topology(0, NO_FAILURES)
        """The predicted links for the current step, less those flagged as failed."""
        self._heard_loads = Loads(knowledge, cluster) if self.monitors != "nothing" else None
        self._heard_rates_bps: Mapping[Match, float] = {}
        self._qos_classes: dict[Match, int | None] = {}
        self._being_routed: Match | None = None
        self._to_reconsider: dict[Match, None] = {}

    @offered
    def flow(self) -> RoutedFlow:
        """The flow for which `choose_path` has been called."""
        if self._being_routed is None:
            raise RunError(f"{type(self).__name__}: self.flow is known only within choose_path")
        return self._describe_flow(self._being_routed)

    @offered
    def flows(self) -> list[RoutedFlow]:
        """The running flows that enter the constellation in this cluster."""
        return list(map(self._describe_flow, self._routed_entries()))

    @offered
    def loads(self) -> Loads:
        """The links' loads, as far as this controller has heard of them."""
        if self._heard_loads is None:
            raise RunError(
                f'{type(self).__name__}: self.loads needs monitors = "cluster" or '
                'shares_loads = "all" in the class; until then no satellite reports its loads'
            )
        return self._heard_loads

    def best_paths(
        self, start: int, end: int, k: int, extra_ms: Callable[[int, int], float] | None = None
    ) -> list[list[int]]:
        """Up to `k` different paths without loops, in the order of their delays.

        `extra_ms(near, far)` may add a cost of 0 or more to each link's delay; infinity forbids the
        link. A path over a link that is about to shut down is given only if there is no other.
        """
        topology, wiring = self.topology, self.knowledge.constellation.wiring
        if k < 1:
            raise RunError(f"{type(self).__name__}.best_paths: k must be at least 1, not {k}")
        if topology.island[start] != topology.island[end]:
            return []
        known: dict[int, list[tuple[int, float]] | None] = {end: None}

        def cost_ms(near: int, far: int) -> float:
            delay_ms = topology.weight_ms[link_id(near, wiring[near][far])]
            extra = extra_ms(near, far) if extra_ms and delay_ms < math.inf else 0
            if not extra >= 0:
                raise RunError(f"{type(self).__name__}: extra_ms gave {extra}, which is below 0")
            return delay_ms + extra

        def links(near: int) -> list[tuple[int, float]] | None:
            if near not in known:
                known[near] = [(far, cost_ms(near, far)) for far in wiring[near]]
            return known[near]

        found = itertools.islice(shortest_paths(start, links, topology.remaining_ms(end)), k)
        paths = [list(path) for _, path in found]
        return [path for path in paths if self.can_use(path)] or paths[:1]

    def can_use(self, path: Iterable[int] | None) -> bool:
        """Whether this is a path whose links all work, and are not about to shut down."""
        return path is not None and self.topology.path_ms(list(path)) < LAST_RESORT_MS

    def reconsider(self, flows: Iterable[RoutedFlow] | None = None) -> None:
        """Has `choose_path` called for these running flows, or for all, when the handler ends."""
        entries = self._routed_entries() if flows is None else (flow.match for flow in flows)
        self._to_reconsider.update(dict.fromkeys(entries))

    def handle(self, event: events.Event, now: float) -> Actions:
        shared: Actions = ()
        if self._heard_loads:
            if type(event) is events.Reports:
                shared = self._hear_reports(self._heard_loads, event, now)
            elif type(event) is events.Message and type(event.content) is ClusterLoads:
                self._heard_loads._hear_cluster(event.sender, event.content)
                return ()
        return itertools.chain(shared, super().handle(event, now), self._route_again())

    def _hear_reports(self, loads: Loads, reports: events.Reports, now: float) -> Actions:
        loads._hear_reports(reports, now)
        self._heard_rates_bps = reports.rates_bps
        if self.shares_loads == "nobody" or not self.others:
            return ()
        is_for_all = self.shares_loads == "all"
        audience = self.others if is_for_all else self.knowledge.clusters.surrounding(self.cluster)
        return [Send(audience, loads._message(now))]

    def _route_again(self) -> Iterator[Any]:
        if self._to_reconsider:
            entries, self._to_reconsider = self._to_reconsider, {}
            for entry in entries:
                if self._path_of_entry(entry):
                    yield from self._route(entry)

    def _describe_flow(self, entry: Match) -> RoutedFlow:
        return RoutedFlow(
            self.knowledge._name_of(entry.source),
            self.knowledge._name_of(entry.destination),
            self._qos_classes.get(entry),
            self._heard_rates_bps.get(entry),
            tuple(path) if (path := self._path_of_entry(entry)) else None,
            entry,
        )

    # `SourceRouting` keeps the routes.

    def _routed_entries(self) -> Iterable[Match]:
        raise NotImplementedError

    def _path_of_entry(self, entry: Match) -> list[int] | None:
        raise NotImplementedError

    def _route(self, entry: Match) -> Actions:
        raise NotImplementedError
