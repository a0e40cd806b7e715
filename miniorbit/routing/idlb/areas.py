"""The first half of the geographic switching table: from an area to its nearest cluster."""

from miniorbit.ground.seam import EITHER, SIDES
from miniorbit.routing.forecast import NO_FAILURES, Failures
from miniorbit.routing.graphs.cluster_grid import ClusterGrid
from miniorbit.routing.interface.knowledge import Knowledge


class NearestClusters:
    """Finds each area's nearest cluster: "set nearest cluster" in Algorithm 1.

    The nearest cluster is that of the satellite over the area, on the area's side of the seam. The
    side follows from the clock alone. So every controller moves an area across the seam at the same
    step, at which the area's terminals also hand over.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._forecast, self._grids = knowledge.forecast, knowledge.grids
        self._cluster_of, self._clusters = knowledge.cluster_of, len(knowledge.shell_clusters)
        self._failures = NO_FAILURES
        self.step = 0
        self.grid = self._grids.grid(0, NO_FAILURES)
        self._earlier_grid: ClusterGrid | None = None

    def update(self, step: int, failures: Failures) -> bool:
        """Moves on to this step. Returns whether any area's nearest cluster may have changed.

        `failures` are the failed links that have been announced to all controllers.
        """
        if (step, failures) == (self.step, self._failures):
            return False
        self._earlier_grid = self.grid if step - self.step <= 1 else None
        self.step, self._failures, self.grid = step, failures, self._grids.grid(step, failures)
        return True

    def side(self, area: int) -> int:
        """The area's side of the seam: NORTHBOUND, SOUTHBOUND, or EITHER if there is no seam."""
        return self._forecast.over(area, self.step)[2]

    def side_served_by(self, area: int, satellite: int, step: int) -> int:
        """The side whose satellite over the area is fewer hops from this satellite."""
        hops, over = self._grids.hops_from(satellite), self._forecast.over(area, step)
        return min(SIDES, key=lambda side: hops[over[side]])

    def nearest(self, area: int, side: int, seen_from: int, step: int) -> int:
        """The area's nearest cluster on this side, among those that `seen_from` can reach."""
        overhead = self._forecast.over(area, step)[side]
        grid = self._grids.grid(step, self._failures)
        island = grid.island_of(seen_from)
        if self._cluster_of[overhead] in grid.clusters_in[island]:
            return self._cluster_of[overhead]
        within_reach = [s for s, part in enumerate(grid.part_of) if grid.island[part] == island]
        return self._cluster_of[self._forecast.nearest_of(within_reach, area, overhead, step)]

    def all_nearest(self, area: int, seen_from: int, last_step: int) -> set[int]:
        """The clusters that packets for the area are sent to, from this step until `last_step`."""
        clusters, cluster_of = set(), self._cluster_of
        for step in range(max(self.step, last_step - 2), last_step + 1):  # steps may be skipped
            *overhead, side = self._forecast.over(area, step)
            grid = self._grids.grid(step, self._failures)
            whole = len(grid.clusters_in[grid.island_of(seen_from)]) == self._clusters
            for one in SIDES if side == EITHER else (side,):
                clusters.add(
                    cluster_of[overhead[one]] if whole else self.nearest(area, one, seen_from, step)
                )
        return clusters

    def changing(self, satellites: list[int]) -> set[int] | None:
        """The areas whose nearest cluster changes at this step or the next.

        None means that any area may change, as when these satellites are or were cut off from some
        clusters.
        """
        following = self._grids.grid(self.step + 1, self._failures)
        for grid in {self._earlier_grid, self.grid, following}:
            if grid is None:
                return None
            if len(grid.clusters_in) > 1 and any(
                len(grid.clusters_in[grid.island_of(s)]) < self._clusters for s in satellites
            ):
                return None
        return self._forecast.changing_areas(self.step)
