"""Source routing in which the path travels in each packet's header."""

import itertools

from miniorbit.errors import RunError
from miniorbit.routing.building_blocks.source_routing import Locations, Route, SourceRouting
from miniorbit.routing.interface import events
from miniorbit.routing.interface._header_routes import MOST_LINKS, Announcements, HeaderRoute
from miniorbit.routing.interface.actions import UNLABELLED, Match, Rule, Send
from miniorbit.routing.interface.policy import Actions
from miniorbit.space.ports import GROUND


class HeaderRouting(SourceRouting):
    """Like `SourceRouting`, but no satellite after the ingress is told of a flow.

    A new path applies from the next packet on. Packets under way finish on the path they carry.
    """

    _writes_paths_into_packets = True

    def on_message(self, event: events.Message, now: float) -> Actions:
        if isinstance(event.content, Announcements):
            return self._learn(event.content.places)
        return super().on_message(event, now)

    def _announce_places(self, places: dict[int, tuple[float, int | None]]) -> Actions:
        """Where the terminals are before time 0 is one list. Each handover is a message."""
        if at_start := {terminal: place for terminal, place in places.items() if place[0] <= 0}:
            yield Send(self.others, Locations(at_start))
        if moved := {terminal: place for terminal, place in places.items() if place[0] > 0}:
            yield Send(self.others, Announcements(moved))

    def _set_up(self, entry: Match, path: list[int], *, wait: bool) -> Actions:
        """Writes the flow's only rule. There is nobody to wait for."""
        rule = self._ingress_rule(entry, path)
        self._routes[entry] = Route(path, UNLABELLED, rule, shares={})
        yield rule

    def _ingress_rule(self, entry: Match, path: list[int]) -> Rule:
        wiring = self.knowledge.constellation.wiring
        ports = [wiring[near][far] for near, far in itertools.pairwise(path)]
        if not ports:
            return Rule(entry, GROUND, UNLABELLED, watched=True)
        if len(ports) > self.knowledge.hop_limit:
            return HeaderRoute(entry, ports=())
        if len(ports) > MOST_LINKS:
            raise RunError(
                f"{type(self).__name__.lower()}: the path from satellite {path[0]} to {path[-1]} "
                f"has {len(ports)} links, but a packet's header holds at most {MOST_LINKS}; use "
                f"spf, or set links.hop_limit = {MOST_LINKS} to have such packets dropped"
            )
        return HeaderRoute(entry, ports)
