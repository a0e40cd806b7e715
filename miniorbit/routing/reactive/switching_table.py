"""The geographic switching table: in which direction each area lies."""

from miniorbit.ground.seam import EITHER, SIDES
from miniorbit.routing.forecast import NO_FAILURES, Failures, Topology
from miniorbit.routing.interface.knowledge import Knowledge

# A packet's label says where it is heading. The ingress writes the side of the seam that the
# destination's area is on, so packets under way finish on the old side when the area changes
# sides. The first cluster that knows the serving satellite writes that instead.
FIRST_SIDE_LABEL = 1
FIRST_SATELLITE_LABEL = 3


class GeographicSwitchingTable:
    """Maps an area to its anchor: the satellite over it, whose cluster is its nearest cluster.

    The predicted delay from each interface node to the anchor then picks the next cluster. No
    link crosses the seam, so that delay never leads towards the wrong side of it. Entries are
    worked out when a flow needs them, not for all 6,962 areas.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, self._forecast = knowledge, knowledge.forecast
        self.topology = self._forecast.topology(0, NO_FAILURES)
        self._failures = NO_FAILURES
        self._steady = True

    def update(self, step: int, failures: Failures) -> bool:
        """Moves the table to this step and these failures. Returns whether either is new."""
        if (step, failures) == (self.topology.step, self._failures):
            return False
        before, self.topology = self.topology, self._forecast.topology(step, failures)
        self._steady = before.connected and (before.step, self._failures) == (step - 1, failures)
        self._failures = failures
        return True

    def side(self, area: int, step: int) -> int:
        """The area's side of the seam: NORTHBOUND, SOUTHBOUND, or EITHER if there is no seam."""
        return self._forecast.over(area, step)[2]

    def sides(self, area: int, step: int) -> tuple[int, ...]:
        """The sides from which the area may be served: one with a seam, and both without."""
        side = self.side(area, step)
        return SIDES if side == EITHER else (side,)

    def nearest_side(self, area: int, satellite: int) -> int:
        """The side whose anchor is nearer to the satellite."""
        sides = self.sides(area, self.topology.step)
        if len(sides) == 1:
            return sides[0]
        remaining = self.topology.remaining_ms(satellite)
        return min(
            sides, key=lambda side: remaining[self.anchor(area, side, satellite, self.topology)]
        )

    def anchor(self, area: int, side: int, seen_from: int, topology: Topology) -> int:
        """The satellite over the area on this side, or a substitute if `seen_from` is cut off."""
        anchor = self._forecast.over(area, topology.step)[side]
        if topology.connected or topology.island[anchor] == topology.island[seen_from]:
            return anchor
        return self._forecast.stand_in(area, anchor, topology, topology.island[seen_from])

    def nearest_cluster(self, area: int, side: int, seen_from: int, step: int) -> int:
        """The cluster of the area's anchor during this step."""
        topology = self._forecast.topology(step, self._failures)
        return self._knowledge.cluster_of[self.anchor(area, side, seen_from, topology)]

    def changing_areas(self, step: int) -> set[int] | None:
        """The areas whose nearest cluster may change in this step or the next; None if any may."""
        following = self._forecast.topology(step + 1, self._failures)
        if not (self._steady and self.topology.connected and following.connected):
            return None
        return self._forecast.changing_areas(step)
