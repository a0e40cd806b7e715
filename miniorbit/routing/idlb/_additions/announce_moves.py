"""`routing.announce_moves`: the next cluster is told when a flow will enter it at a new place.

That cluster's rules for the flow start at the old entry. Without the message it takes an update
interval to notice the change, and so does each later cluster. The paper has such a message only for
handovers.
"""

from collections.abc import Iterator

from miniorbit.routing.idlb._single_flows.adjustment import Adjustment
from miniorbit.routing.idlb._single_flows.flows import ActiveSession, Flow
from miniorbit.routing.idlb.routes import Target
from miniorbit.routing.interface.actions import Send


class AnnouncingAdjustment(Adjustment):
    """Tells the next cluster when it moves a flow to another exit."""

    def _announce(self, flow: Flow, target: Target | None, from_s: float) -> Iterator[Send]:
        if len(flow.path) > 1 and flow.path[-2:] != flow.exit and self._is_announced(flow, target):
            near, far = flow.path[-2:]
            if (cluster := self._knowledge.cluster_of[far]) != self._cluster:
                in_port = self._knowledge.constellation.wiring[far][near]
                entry = flow.entry._replace(satellite=far, in_port=in_port)
                yield Send([cluster], ActiveSession(entry, flow.load, from_s))

    def _is_announced(self, flow: Flow, target: Target | None) -> bool:
        return self._knowledge.settings.announce_moves
