"""Routing in which the ingress chooses the whole path.

An Ethernet frame has no room for sixty hops, so it carries a label for its path instead, and the
ingress sends the path to the controllers along it. A new path gets a new label: packets under way
finish on the old one. To know where paths end, every handover is announced to every controller.
"""

import itertools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from miniorbit.errors import RunError
from miniorbit.routing.building_blocks._informed import Informed
from miniorbit.routing.building_blocks.failure_flags import FailureFlags, Flagged
from miniorbit.routing.control.controller import GRACE_S, patience_s
from miniorbit.routing.interface import events
from miniorbit.routing.interface.actions import (
    MAX_LABEL,
    UNLABELLED,
    Hello,
    Match,
    Remove,
    Rule,
    Send,
    Wake,
    rules_along,
)
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.policy import Actions
from miniorbit.space.ports import GROUND

BATCH_S = 0.05  # handovers of one step reach a controller within this time; they share a message


class Locations(NamedTuple):
    """A message: the satellites that serve these terminals."""

    places: dict[int, tuple[float, int | None]]
    """For each terminal: the time at which it attached, and its satellite or None."""


class PathSetup(NamedTuple):
    """A message from an ingress: install these rules, the receiver's share of a path."""

    entry: Match
    label: int
    rules: list[Rule]


class PathReady(NamedTuple):
    """A message that answers PathSetup: the sender has issued its rules for the path."""

    entry: Match
    label: int


class PathLost(NamedTuple):
    """A message to an ingress: a packet with this label matched no rule in the sender's cluster."""

    source: int
    destination: int
    label: int


class Prepare(NamedTuple):
    """A message: the source of a running flow is moving to the receiver's cluster."""

    entry: Match


class _PrepareWithClass(Prepare):
    """Also gives the flow's QoS class. Its two bits fit beside the port, so it adds no bytes."""

    qos_class: int | None = None


class AnnounceLocations(NamedTuple):
    """An alarm: send the handovers that have gathered to the other controllers."""


class AdoptFlows(NamedTuple):
    """An alarm after a takeover: the answers to Hello are due, so route the running flows."""

    ingress_rules: list[Rule]


@dataclass
class Route:
    """A flow's path from end to end, with its label and its rules."""

    path: list[int]
    label: int
    ingress_rule: Rule
    shares: dict[int, list[Rule]]
    """The other rules, by cluster."""
    unconfirmed: set[int] = field(default_factory=set)
    """Controllers that must confirm before the ingress switches to this route."""


class SourceRouting(Informed):
    """The base of policies whose ingress chooses the whole path. Override `choose_path`."""

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        super().__init__(knowledge, cluster)
        self._flags = FailureFlags(knowledge, cluster)
        self._places: dict[int, tuple[float, int | None]] = {}
        self._news: dict[int, tuple[float, int | None]] = {}
        self._routes: dict[Match, Route] = {}
        self._labelled: dict[tuple[int, int, int], tuple[Match, Route]] = {}
        """By source, destination and label: also the routes that packets may still be on."""
        self._superseded_s: dict[tuple[int, int, int], float] = {}
        self._stranded: dict[Match, None] = {}  # no path until their destination turns up
        # Each ingress has labels of its own, so a flow's old and new ingress never clash.
        self._labels_each = max(2, MAX_LABEL // knowledge.clusters.count)
        self._labels_used = 0

    def choose_path(self, start: int, end: int, current: list[int] | None) -> list[int] | None:
        """The satellites from `start` to `end`, or None if there is no way.

        Called for a new flow, after a handover, at each step, and after `reconsider`. `current` is
        the flow's path if that still has the right ends. To decide, it can use `self.flow`,
        `self.now_s`, `self.loads`, `self.best_paths` and `self.topology`.
        """
        raise RunError(f"{type(self).__name__} must define choose_path(self, start, end, current)")

    def on_tick(self, event: events.Tick, now: float) -> Actions:
        self._stranded.clear()
        self._forget_old_routes(now)
        yield from self._flags.tick(event.step)
        yield from self._review(event.step)

    def on_link_change(self, event: events.LinkChange, now: float) -> Actions:
        if flagged := self._flags.link_changed(event):
            yield from flagged
            yield from self._review(self.topology.step)

    def on_takeover(self, event: events.Takeover, now: float) -> Actions:
        """Asks the other controllers where the terminals are. Meanwhile the old rules stay."""
        first = 1 + self.cluster * self._labels_each
        ingress_rules = [rule for rule in event.rules.values() if rule.watched]
        self._labels_used = 1 + max((rule.label - first for rule in ingress_rules), default=0)
        yield self._flags.announce_anew()
        yield Send(self.others, Hello())
        yield Wake(now + patience_s(self.knowledge.ephemeris), AdoptFlows(ingress_rules))

    def _forget_old_routes(self, now: float) -> None:
        """A route is kept for as long as its rules can outlive its last packet."""
        keep_s = self.knowledge.settings.idle_timeout_s + GRACE_S
        for key, (entry, route) in list(self._labelled.items()):
            if self._routes.get(entry) is route:
                self._superseded_s.pop(key, None)
            elif self._superseded_s.setdefault(key, now) < now - keep_s:
                del self._labelled[key], self._superseded_s[key]

    def _review(self, step: int) -> Actions:
        self.topology = self.knowledge.forecast.topology(step, self._flags.links)
        for entry in list(self._routes):
            yield from self._route(entry)

    def on_new_flow(self, event: events.NewFlow, now: float) -> Actions:
        match = event.match
        if match.in_port == GROUND:
            self._routes.pop(match, None)
            self._qos_classes[match] = event.qos_class
            return self._route(match)
        lost = PathLost(match.source, match.destination, match.label)
        return [Send([(match.label - 1) // self._labels_each], lost)]

    def on_rule_expired(self, event: events.RuleExpired, now: float) -> Actions:
        self._routes.pop(event.match, None)
        self._qos_classes.pop(event.match, None)
        return ()

    def on_handover(self, event: events.Handover, now: float) -> Actions:
        if event.new is None or self.owns(event.new):
            if not self._news:
                yield Wake(now + BATCH_S, AnnounceLocations())
            if event.time_s >= self._news.get(event.terminal, (event.time_s,))[0]:
                self._news[event.terminal] = (event.time_s, event.new)
        for entry in list(self._routes):
            if event.new is not None and (entry.source, entry.satellite) == (
                event.terminal,
                event.old,
            ):
                moved = _PrepareWithClass(entry._replace(satellite=event.new))
                moved.qos_class = self._qos_classes.get(entry)
                yield Send([self.knowledge.cluster_of[event.new]], moved)

    def on_alarm(self, event: events.Alarm, now: float) -> Actions:
        if isinstance(event.reason, AdoptFlows):
            for rule in event.reason.ingress_rules:
                yield from self._route(rule.match, running=True)
            return
        news, self._news = self._news, {}
        yield from self._announce_places(news)
        yield from self._learn(news)

    def _announce_places(self, places: dict[int, tuple[float, int | None]]) -> Actions:
        yield Send(self.others, Locations(places))

    def on_message(self, event: events.Message, now: float) -> Actions:
        content = event.content
        if isinstance(content, Locations):
            return self._learn(content.places)
        if isinstance(content, PathSetup):
            return [*content.rules, Send([event.sender], PathReady(content.entry, content.label))]
        if isinstance(content, PathReady):
            return self._confirm(content, event.sender)
        if isinstance(content, Prepare):
            self._qos_classes[content.entry] = getattr(content, "qos_class", None)
            return self._route(content.entry)
        if isinstance(content, PathLost):
            return self._repair(content, event.sender)
        if isinstance(content, Flagged):
            self._flags.hear(event.sender, content)
            return self._review(self.topology.step)
        if isinstance(content, Hello):
            own = {terminal: at for terminal, at in self._places.items() if self.owns(at[1])}
            repeated = [*self._flags.repeat_to(event.sender), Send([event.sender], Locations(own))]
            for entry, route in self._routes.items():
                if event.sender in route.unconfirmed:
                    setup = PathSetup(entry, route.label, route.shares[event.sender])
                    repeated.append(Send([event.sender], setup))
            return repeated
        return ()

    def _learn(self, places: dict[int, tuple[float, int | None]]) -> Actions:
        for terminal, place in places.items():
            if place[0] >= self._places.get(terminal, place)[0]:
                self._places[terminal] = place
        for entry in [e for e in (*self._routes, *self._stranded) if e.destination in places]:
            yield from self._route(entry)

    def _confirm(self, ready: PathReady, sender: int) -> Actions:
        route = self._routes.get(ready.entry)
        if route and route.label == ready.label and sender in route.unconfirmed:
            route.unconfirmed.discard(sender)
            if not route.unconfirmed:
                yield route.ingress_rule

    def _repair(self, lost: PathLost, sender: int) -> Actions:
        """Sends a cluster its rules for a path again.

        If a link drops a whole flow, the rules after that link fall idle. The flow's packets keep
        their label, which the ingress may have replaced meanwhile.
        """
        if known := self._labelled.get(lost):
            entry, route = known
            if sender in route.shares:
                yield Send([sender], PathSetup(entry, route.label, route.shares[sender]))

    def _routed_entries(self) -> Iterable[Match]:
        return self._routes

    def _path_of_entry(self, entry: Match) -> list[int] | None:
        return route.path if (route := self._routes.get(entry)) else None

    def _route(self, entry: Match, *, running: bool = False) -> Actions:
        old = self._routes.get(entry)
        self._stranded.pop(entry, None)
        end = self._places.get(entry.destination, (0.0, None))[1]
        current = old.path if old and old.path[-1] == end else None
        self._being_routed = entry
        path = None if end is None else self._ask_for_path(entry.satellite, end, current)
        self._being_routed = None
        if path is None:
            self._routes.pop(entry, None)
            self._stranded[entry] = None
            yield Remove(entry)
        elif path != current:
            yield from self._set_up(entry, path, wait=running or old is not None)

    def _ask_for_path(self, start: int, end: int, current: list[int] | None) -> list[int] | None:
        """Calls `choose_path`, and raises RunError if its answer is no path between these ends."""
        chosen = self.choose_path(start, end, current)
        if chosen is None or chosen is current:
            return chosen
        try:
            path = list(map(operator.index, chosen))
        except TypeError:
            problem = f"{chosen!r}, which is no list of satellite numbers"
        else:
            if not (problem := _fault_in(path, start, end, self.knowledge.constellation.wiring)):
                return path
        raise RunError(f"{type(self).__name__}.choose_path({start}, {end}) returned {problem}")

    def _set_up(self, entry: Match, path: list[int], *, wait: bool) -> Actions:
        """Gives a path a new label, and sends its rules to the clusters along it.

        With `wait`, as for a running flow, the ingress switches only when all have confirmed. A new
        flow's packets follow at once.
        """
        label = 1 + self.cluster * self._labels_each + self._labels_used % self._labels_each
        self._labels_used += 1
        *onward, first = rules_along(self.knowledge.constellation, entry, path, label, deliver=True)
        shares: dict[int, list[Rule]] = {}
        for rule in onward:
            shares.setdefault(self.knowledge.cluster_of[rule.match.satellite], []).append(rule)
        others = shares.keys() - {self.cluster}
        for cluster in sorted(others):
            yield Send([cluster], PathSetup(entry, label, shares[cluster]))
        yield from shares.get(self.cluster, ())
        ingress_rule = Rule(entry, first.out_port, label if onward else UNLABELLED, watched=True)
        route = self._routes[entry] = Route(path, label, ingress_rule, shares)
        self._labelled[entry.source, entry.destination, label] = entry, route
        if wait and others:
            route.unconfirmed = others
        else:
            yield ingress_rule


def _fault_in(path: list[int], start: int, end: int, wiring: Sequence[Mapping[int, int]]) -> str:
    """Says what is wrong with a path. The answer is empty if nothing is."""
    if not path:
        return "an empty path; return None if there is no way"
    if (path[0], path[-1]) != (start, end):
        return f"{path}, but the path must begin with {start} and end with {end}"
    for near, far in itertools.pairwise(path):
        if far not in wiring[near]:
            return f"{path}, but satellite {near} has no link to {far}"
    return ""
