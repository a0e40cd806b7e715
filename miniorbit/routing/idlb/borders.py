"""Decides which of a cluster's failures the other controllers must hear of.

A failure that the cluster can route round stays its own affair. One that closes a whole border or
splits the cluster has changed the grid of clusters, and is announced to all.
"""

from typing import NamedTuple

from miniorbit.routing.forecast import NO_FAILURES, Failures
from miniorbit.routing.graphs.cluster_grid import ClusterGrid
from miniorbit.routing.interface.actions import Send
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import OPPOSITE


class GridChange(NamedTuple):
    """A message: the failed links that the sender's cluster announces from now on."""

    links: Failures
    time_s: float


class Borders:
    """Announces the cluster's failures that change the grid, and collects those of the others."""

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        self._knowledge, self._cluster = knowledge, cluster
        self._others = [other for other in knowledge.shell_clusters if other != cluster]
        self._announced = {cluster: NO_FAILURES}
        self._checked: object = None
        self.failures = NO_FAILURES
        """The failed links that any cluster has announced."""
        self.known_to_all_s = -float("inf")
        """By this time every controller has heard the latest announcement."""

    def check(self, step: int, failed: Failures, dead: set[int], now: float) -> list[Send]:
        """Returns an announcement if the failures that all must know of have changed.

        `failed` are the cluster's own failed links, and `dead` its failed satellites.
        """
        before = self._announced[self._cluster]
        if not (failed or before) or self._checked == (step, failed, self.failures):
            return []
        # A failure stays announced until it is repaired. Otherwise the clusters at both ends of a
        # closed border would each withdraw their announcement on hearing the other's.
        self.hear(self._cluster, GridChange(before & failed, -float("inf")))
        grids = self._knowledge.grids
        if not failed <= before and any(
            self._alters(grids.grid(when, self.failures), when, failed, dead)
            for when in (step, step + 1)
        ):
            self.hear(self._cluster, GridChange(failed, -float("inf")))
        self._checked = step, failed, self.failures
        return [] if self._announced[self._cluster] == before else [self.announce(now)]

    def announce(self, now: float) -> Send:
        """The message that tells all other controllers of this cluster's announced failures."""
        change = GridChange(self._announced[self._cluster], now)
        self.hear(self._cluster, change)
        return Send(self._others, change)

    def repeat_to(self, cluster: int, now: float) -> list[Send]:
        """Repeats this cluster's announcement for a controller that has just taken over."""
        own = self._announced[self._cluster]
        return [Send([cluster], GridChange(own, now))] if own else []

    def hear(self, cluster: int, change: GridChange) -> None:
        """Records a cluster's announcement, which replaces that cluster's previous one."""
        self._announced[cluster] = change.links
        self.failures = NO_FAILURES.union(*self._announced.values())
        heard_by_s = change.time_s + self._knowledge.ephemeris.crossing_s
        self.known_to_all_s = max(self.known_to_all_s, heard_by_s)

    def _alters(self, grid: ClusterGrid, step: int, failed: Failures, dead: set[int]) -> bool:
        """Whether the failed links split a part of the cluster, or close one of its borders."""
        wiring = self._knowledge.constellation.wiring
        up, closing = self._knowledge.grids.links(step)
        for part in grid.parts[self._cluster]:
            alive = [satellite for satellite in grid.members[part] if satellite not in dead]
            reached, waiting, sound, usable = set(alive[:1]), alive[:1], set(), set()
            while waiting:
                here = waiting.pop()
                is_up, is_closing = up[here].tolist(), closing[here].tolist()
                for other, port in wiring[here].items():
                    has_failed = (here, port) in failed or (other, OPPOSITE[port]) in failed
                    if has_failed or not is_up[port - 1]:
                        continue
                    usable.add(grid.part_of[other])
                    if not is_closing[port - 1]:
                        sound.add(grid.part_of[other])
                        if grid.part_of[other] == part and other not in reached:
                            reached.add(other)
                            waiting.append(other)
            if len(reached) < len(alive) or any(
                neighbour not in (sound if weight == 1 else usable)
                for neighbour, weight in grid.borders[part].items()
            ):
                return True
        return False
