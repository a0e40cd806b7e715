"""Tracks failed links: those that are down although the orbits predict that they are up."""

from collections.abc import Callable
from typing import NamedTuple

from miniorbit.routing.forecast import NO_FAILURES, Failures
from miniorbit.routing.interface.actions import Send
from miniorbit.routing.interface.events import LinkChange
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import OPPOSITE


class OwnFailures:
    """What a controller can tell of failures from the notices of its own satellites."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._ephemeris, self._constellation = knowledge.ephemeris, knowledge.constellation
        self._down: set[tuple[int, int]] = set()
        self._broken: set[tuple[int, int]] = set()
        self._step = 0
        self.silent: set[int] = set()
        """The cluster's satellites that have stopped reporting. The policy sets it."""

    def link_changed(self, change: LinkChange) -> bool:
        """Records a link change. Returns whether it is an unpredicted failure or a repair."""
        link = change.satellite, change.port
        was_broken = link in self._broken
        if change.up:
            self._down.discard(link)
            self._broken.discard(link)
        else:
            self._down.add(link)
            self._broken |= self._unexpected({link}, change.step)
        self._step = max(self._step, change.step)
        return was_broken or link in self._broken

    def tick(self, step: int) -> None:
        """Marks as failed the links that are still down although they should be up at this step.

        A link that fails while it is shut down can be noticed only then.
        """
        if step >= self._step and self._down:
            self._broken |= self._unexpected(self._down, step)

    def dead_satellites(self, is_own: Callable[[int], bool]) -> set[int]:
        """The cluster's satellites that are taken to have failed.

        Such a satellite is silent, or did not report a failed link that the other end reported.
        """
        dead = self.silent.copy()
        for satellite, port in self._broken:
            other = self._constellation.neighbour_lists[satellite][port - 1]
            if is_own(other) and (other, OPPOSITE[port]) not in self._down:
                dead.add(other)
        return dead

    def links(self, dead: set[int]) -> Failures:
        """The failed links, with all links of the dead satellites."""
        if not (self._broken or dead):
            return NO_FAILURES
        wiring = self._constellation.wiring
        return frozenset(self._broken).union((s, port) for s in dead for port in wiring[s].values())

    def _unexpected(self, links: set[tuple[int, int]], step: int) -> set[tuple[int, int]]:
        up = self._ephemeris.links(step).up
        return {(satellite, port) for satellite, port in links if up[satellite, port - 1]}


class Flagged(NamedTuple):
    """A message: all the failed links of the sender's cluster."""

    links: Failures


class FailureFlags:
    """Shares every failure among all controllers, for policies that need one common topology."""

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        self._knowledge, self._cluster = knowledge, cluster
        self._own = OwnFailures(knowledge)
        self._flags = {cluster: NO_FAILURES}
        self.links = NO_FAILURES
        """The failed links of all clusters."""

    def link_changed(self, change: LinkChange) -> list[Send]:
        """Records a link change, and announces the cluster's failed links if they have changed."""
        self._own.link_changed(change)
        return self._announce()

    def tick(self, step: int) -> list[Send]:
        """Looks for links that should be up again by this step, and announces them as failed."""
        self._own.tick(step)
        return self._announce()

    def set_silent(self, satellites: set[int]) -> list[Send]:
        """Records the cluster's satellites that have stopped reporting. Announces any change."""
        self._own.silent = satellites
        return self._announce()

    def hear(self, cluster: int, flagged: Flagged) -> None:
        """Records a cluster's failed links, in place of those that it announced before."""
        self._flags[cluster] = flagged.links
        self.links = NO_FAILURES.union(*self._flags.values())

    def repeat_to(self, cluster: int) -> list[Send]:
        """Repeats this cluster's failed links for a controller that has just taken over.

        What the failed controller had announced stands until its successor says otherwise.
        """
        own = self._flags[self._cluster]
        return [Send([cluster], Flagged(own))] if own else []

    def announce_anew(self) -> Send:
        """The message that tells all other controllers of this cluster's failed links."""
        others = [c for c in self._knowledge.shell_clusters if c != self._cluster]
        return Send(others, Flagged(self._flags[self._cluster]))

    def _announce(self) -> list[Send]:
        own = self._own.links(self._own.silent)
        if own == self._flags[self._cluster]:
            return []
        self.hear(self._cluster, Flagged(own))
        return [self.announce_anew()]
