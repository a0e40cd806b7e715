"""The policy that observes and acts once in each update interval, in training and afterwards."""

import keyword
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from miniorbit.errors import InputError, RunError, suggest
from miniorbit.learning._observation import NO_LINK, Flow, Layout, Observation, Observer
from miniorbit.learning._paths import ISLS, Costs, Graph, Offers, delays_ms
from miniorbit.routing import Match, Send, SourceRouting, Wake
from miniorbit.routing.forecast import LAST_RESORT_MS, Topology
from miniorbit.routing.interface import events
from miniorbit.routing.interface._causes import Periodic
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.policy import Actions
from miniorbit.scenario.model import MAX_SATELLITES

CHOICES = {"actions": ("paths", "weights"), "hears": ("cluster", "interfaces", "neighbours", "all")}
LIMITS = {"k": 32, "max_flows": 100_000}
OPTIONS = (*CHOICES, *LIMITS)
ONE_CLUSTER = {"clusters.planes": MAX_SATELLITES, "clusters.slots": MAX_SATELLITES}
POLLING_S = 0.0107  # for switches to answer; uneven, so that no other event has a decision's time


@dataclass(frozen=True)
class Decide(Periodic):
    """An alarm: observe and act. Decisions are numbered by their update intervals."""

    number: int


class Act(NamedTuple):
    """An alarm from an environment: carry out this action, which answers the last observation."""

    action: NDArray[Any]


class MovingFlow(NamedTuple):
    """A message to a flow's next ingress: the index of the flow's path, and its rate."""

    source: int
    destination: int
    choice: int
    rate: float


class LearnedPolicy(SourceRouting):
    """An app that asks `act` for an action in each update interval. Override `act`.

    The class attributes must be the options of the environment in which it was trained.
    """

    actions: ClassVar[Literal["paths", "weights"]] = "paths"
    """Whether an action chooses one of `k` paths for each flow, or weights the links."""
    k: ClassVar[int] = 3
    max_flows: ClassVar[int] = 64
    """The number of flows that an observation has room for."""
    hears: ClassVar[Literal["cluster", "interfaces", "neighbours", "all"]] = "interfaces"
    """Whose loads a controller is told of."""
    single_agent: ClassVar[bool] = False
    """Whether one controller runs the whole constellation, as in `RoutingEnv`."""

    _is_driven: ClassVar[bool] = False  # whether an environment asks for the observations

    def __init_subclass__(cls, **options: Any) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(cls, name)) not in choices:
                raise InputError(f"{name} cannot be {value!r}; {suggest(str(value), choices)}")
        for name, most in LIMITS.items():
            if type(value := getattr(cls, name)) is not int or not 1 <= value <= most:
                raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}")
        hears = "cluster" if cls.single_agent else cls.hears
        cls.monitors = "interfaces" if hears == "interfaces" else "cluster"
        cls.shares_loads = hears if hears == "neighbours" or hears == "all" else "nobody"
        if cls.single_agent:
            cls.settings = {**cls.settings, **ONE_CLUSTER}
        cls._is_single_agent = cls.single_agent
        super().__init_subclass__(**options)

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        super().__init__(knowledge, cluster)
        self._layout = self._layout_for(knowledge.constellation.size, knowledge.hop_limit)
        self._phase_s, self._graph = self._phase_for(knowledge), Graph(knowledge)
        self._observer = Observer(knowledge, cluster, self._graph, self._layout, self._phase_s)
        self._offers = Offers(self._graph, self.k)
        self._decision: int | None = None  # the number of the next decision
        self._running: dict[Match, Flow] = {}
        self._shown: list[Match] = []  # the flows in the last observation
        self._chosen: dict[Match, list[int]] = {}  # the paths that an action is moving flows to
        self._left: set[tuple[int, int]] = set()  # each terminal with a satellite that it has left
        self._measured: set[Match] = set()
        # These two outlast handovers, so they are by source and destination.
        self._choices: dict[tuple[int, int], int] = {}
        self._rates: dict[tuple[int, int], float] = {}
        self._weights = np.zeros(ISLS * self._layout.satellites, np.float32)
        self._costs: tuple[Topology, Costs] | None = None

    def act(self, observation: Observation) -> ArrayLike:
        """Returns the action for this controller's observation."""
        raise RunError(f"{type(self).__name__} must define act(self, observation)")

    @classmethod
    def _layout_for(cls, satellites: int, hop_limit: int) -> Layout:
        hops = max(1, min(hop_limit, satellites - 1))
        return Layout(satellites, hops, cls.max_flows, cls.k * (cls.actions == "paths"))

    @classmethod
    def _phase_for(cls, knowledge: Knowledge) -> float:
        """How long after the counters are read all controllers decide: when the loads are due."""
        within_s, across_s = knowledge.cluster_delay_s, knowledge.ephemeris.crossing_s
        onward_s = {"cluster": 0, "interfaces": within_s, "neighbours": 2 * within_s}
        wait_s = 2 * within_s + (0 if cls.single_agent else onward_s.get(cls.hears, across_s))
        settings = knowledge.settings
        return (POLLING_S + wait_s * settings.control_delay) % settings.update_interval_s

    def on_tick(self, event: events.Tick, now: float) -> Actions:
        if self._decision is None and not self._is_driven:
            yield self._plan_decision(0, now)
        yield from super().on_tick(event, now)

    def on_alarm(self, event: events.Alarm, now: float) -> Actions:
        if type(event.reason) is Act:
            return self._carry_out(event.reason.action)
        if type(event.reason) is not Decide:
            return super().on_alarm(event, now)
        answer = self.act(self._observe(now))
        try:
            action = checked_action(answer, self._layout)
        except ValueError as error:
            raise RunError(f"{type(self).__name__}: {error}") from None
        return [*self._carry_out(action), self._plan_decision(event.reason.number + 1, now)]

    def _plan_decision(self, earliest: int, now: float) -> Wake:
        interval_s = self.knowledge.settings.update_interval_s
        self._decision = max(earliest, math.ceil((now - self._phase_s) / interval_s))
        return Wake(self._decision * interval_s + self._phase_s, Decide(self._decision))

    def on_reports(self, event: events.Reports, now: float) -> Actions:
        for entry, bps in event.rates_bps.items():
            ends = entry.source, entry.destination
            # After a handover, the new ingress's first rate covers a time with no packets yet.
            if self._is_ingress(entry) and (entry in self._measured or ends not in self._rates):
                self._rates[ends] = bps / self.knowledge.rates.isl_bps
        self._measured.update(event.rates_bps)
        return ()

    def on_capacity_change(self, event: events.CapacityChange, now: float) -> Actions:
        self._observer.set_capacity(event)
        return ()

    def on_handover(self, event: events.Handover, now: float) -> Actions:
        if event.new is not None:
            if event.old is not None:
                self._left.add((event.terminal, event.old))
            self._left.discard((event.terminal, event.new))
        if event.new is not None and not self.owns(event.new):
            left = event.terminal, event.old
            for entry in [e for e in self._routes if (e.source, e.satellite) == left]:
                if (ends := (entry.source, entry.destination)) in self._rates:
                    moving = MovingFlow(*ends, self._choices.get(ends, 0), self._rates[ends])
                    yield Send([self.knowledge.cluster_of[event.new]], moving)
        yield from super().on_handover(event, now)

    def _is_ingress(self, entry: Match) -> bool:
        """Whether the flow's source is still under this satellite.

        A flow that begins during a handover gets a route from the old satellite too.
        """
        return (entry.source, entry.satellite) not in self._left

    def on_message(self, event: events.Message, now: float) -> Actions:
        if type(moving := event.content) is not MovingFlow:
            return super().on_message(event, now)
        ends = moving.source, moving.destination
        self._choices[ends], self._rates[ends] = moving.choice, moving.rate
        return ()

    def choose_path(self, start: int, end: int, current: list[int] | None) -> list[int] | None:
        """Follows the last action. A flow that needs a new path keeps the index of its choice."""
        topology, entry = self.topology, self._being_routed
        if topology.island[start] != topology.island[end]:
            return None
        if self.actions == "weights":
            return self._weighted().cheapest(start, end, current)
        assert entry
        if chosen := self._chosen.pop(entry, None):
            return chosen
        if self.can_use(current):
            return current
        paths = self._offers.between(start, end, topology)
        return paths[min(self._choices.get((entry.source, entry.destination), 0), len(paths) - 1)]

    def _weighted(self) -> Costs:
        if not self._costs or self._costs[0] is not self.topology:
            costs = delays_ms(self.topology)
            np.multiply(costs, 10.0**self._weights, out=costs, where=costs < LAST_RESORT_MS)
            self._costs = self.topology, Costs(self._graph, costs)
        return self._costs[1]

    def _observe(self, now: float) -> Observation:
        """What this controller knows now. The next action refers to these flows and paths."""
        self._measured.intersection_update(self._routes)
        entries = sorted(
            filter(self._is_ingress, self._routes), key=lambda entry: entry[2:] + entry
        )
        running = self._running = {entry: self._update(entry) for entry in entries}
        if len(entries) > self.max_flows:
            entries.sort(key=lambda entry: -running[entry].rate)
        self._shown = entries[: self.max_flows]
        ends = [(entry.source, entry.destination) for entry in entries]
        self._rates = {pair: self._rates[pair] for pair in ends if pair in self._rates}
        self._choices = {pair: running[e].current for pair, e in zip(ends, entries, strict=True)}
        self._offers.forget_all_but(self.topology)
        return self._observer.observe(self.topology, self.loads, [running[e] for e in entries], now)

    def _update(self, entry: Match) -> Flow:
        """Brings a flow's record up to date."""
        flow, path = self._running.get(entry) or Flow(), self._routes[entry].path
        flow.rate = self._rates.get((entry.source, entry.destination), 0.0)
        flow.qos_class = self._qos_classes.get(entry) or 0
        k, hops = self._layout.k, self._layout.hops
        offer = self._offers.between(path[0], path[-1], self.topology) if k else flow.offer
        # A path from outside the offer is listed only while the flow is on it.
        has_left_extra = len(flow.paths) > 1 and flow.paths[-1] not in (path, *offer[-1:])
        if offer is not flow.offer or path not in flow.paths or has_left_extra:
            flow.offer, paths = offer, [p for p in offer if len(p) <= hops + 1 or p == path]
            flow.paths = paths if path in paths else [*paths[: max(k, 1) - 1], path]
            flow.links = np.full((max(k, 1), hops), NO_LINK)
            for row, offered in zip(flow.links, flow.paths, strict=False):
                links = self._graph.links_of(offered[: hops + 1])
                row[: len(links)] = links
        flow.current = flow.paths.index(path)
        return flow

    def _carry_out(self, action: NDArray[Any]) -> Actions:
        if self.actions == "weights":
            if not np.array_equal(action, self._weights):
                self._weights, self._costs = action, None
                for entry in list(self._routes):
                    yield from self._route(entry)
            return
        for entry, choice in zip(self._shown, action.tolist(), strict=False):
            flow = self._running[entry]
            if choice != flow.current and choice < len(flow.paths):  # a masked choice moves nothing
                self._choices[entry.source, entry.destination] = choice
                self._chosen = {entry: flow.paths[choice]}
                yield from self._route(entry)
        self._chosen = {}


def checked_action(action: Any, layout: Layout) -> NDArray[Any]:
    """A copy of an action, as an array. Raises ValueError if it does not fit the layout."""
    size = layout.max_flows if layout.k else ISLS * layout.satellites
    try:
        array = np.asarray(action)
    except ValueError:  # rows of unequal lengths
        array = np.asarray(None)
    if array.shape != (size,) or array.dtype.kind not in ("iu" if layout.k else "iuf"):
        what = "whole number for each row of flows" if layout.k else "number for each link"
        found = f"an array of {array.dtype} with the shape {array.shape}"
        raise ValueError(f"an action needs one {what}, {size:,} in all, but this is {found}")
    if layout.k:
        if array.min() < 0 or array.max() >= layout.k:
            wrong = array.min() if array.min() < 0 else array.max()
            raise ValueError(f"an action chooses paths from 0 to {layout.k - 1}, not {wrong}")
        return array.astype(np.int8)
    if np.isnan(array).any():
        raise ValueError("an action has a link weight that is not a number")
    return np.minimum(np.maximum(array.astype(np.float32), -1), 1)


def as_app(
    function: Callable[[Observation], ArrayLike],
    name: str = "learned",
    *,
    single_agent: bool = False,
    **options: Any,
) -> type[LearnedPolicy]:
    """Turn a function from observation to action into an app for any run.

    A run folder keeps the function, with the values that it uses, such as trained weights.

    Args:
        function: Each controller calls it in each update interval.
        name: The app's name in tables and folders.
        single_agent: Whether the function was trained in `RoutingEnv`.
        **options: `actions`, `k`, `max_flows` and `hears`, as in training.
    """
    if not callable(function):
        raise InputError(
            f"as_app needs a function from observation to action, not {function!r:.60}"
        )
    return policy_class(name, options, single_agent=single_agent, act=staticmethod(function))


def policy_class(name: str, options: dict[str, Any], **members: Any) -> type[LearnedPolicy]:
    """A subclass of `LearnedPolicy` with a user's options, and these further members."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"an app's name must be a word like 'learned', not {name!r:.60}")
    for option in options.keys() - OPTIONS:
        raise InputError(f"there is no option '{option}'; {suggest(option, OPTIONS)}")
    return type(name, (LearnedPolicy,), {**options, **members})
