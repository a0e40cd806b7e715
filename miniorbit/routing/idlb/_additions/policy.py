"""`idlb`: the plain protocol, with those of our additions that the scenario leaves on."""

from miniorbit.routing.idlb._additions.announce_moves import AnnouncingAdjustment
from miniorbit.routing.idlb._additions.connection_counters import IdlbWithConnections
from miniorbit.routing.idlb._additions.sideways_exits import SidewaysAdjustment, SidewaysDirections
from miniorbit.routing.idlb._single_flows.adjustment import Adjustment
from miniorbit.routing.idlb.directions import Directions


class PublishedIdlb(IdlbWithConnections):
    """IDLB with miniorbit's additions, as one cluster's controller."""

    def _classes(self) -> tuple[type[Directions], type[Adjustment]]:
        if self.knowledge.settings.sideways_exits:
            return SidewaysDirections, SidewaysAdjustment
        return Directions, AnnouncingAdjustment
