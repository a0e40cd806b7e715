"""Decides when a controller looks at its flows, and follows the flows through handovers."""

from collections.abc import Iterator

from miniorbit.ground.handover import SWITCH_SHARE
from miniorbit.routing.idlb._single_flows.adjustment import Adjustment
from miniorbit.routing.idlb._single_flows.flows import ActiveSession, Flows
from miniorbit.routing.idlb.ingress import Ingress
from miniorbit.routing.idlb.terminals import Terminals
from miniorbit.routing.interface.actions import Action
from miniorbit.routing.interface.events import Handover
from miniorbit.space.ports import GROUND

REVIEW_UPDATES = 5  # this often, a flow with rules of its own may return to the cluster's routes


class Tracking:
    """Passes the news of loads, routes and handovers on to the adjustment."""

    def __init__(
        self, flows: Flows, adjustment: Adjustment, ingress: Ingress, terminals: Terminals
    ) -> None:
        self._flows, self._adjustment = flows, adjustment
        self._ingress, self._terminals = ingress, terminals
        self._updates = 0
        self.capacity_changed = False
        """Whether a link's rate has changed since the last update. The policy sets it."""

    def update(
        self, overloaded: set[int], now: float, *, has_reports: bool, routes_changed: bool
    ) -> Iterator[Action]:
        """Reconsiders the flows' paths, but only if there is news of the loads or the routes.

        So a step in which the orbits change nothing moves no flow.
        """
        if has_reports or routes_changed or self.capacity_changed:
            self._updates, self.capacity_changed = self._updates + has_reports, False
            review = has_reports and self._updates % REVIEW_UPDATES == 0
            yield from self._adjustment.update(
                overloaded, now, routes_changed=routes_changed, new_step=review
            )

    def sessions_of(self, handover: Handover, new: int) -> Iterator[ActiveSession]:
        """The terminal's running flows, as they will enter at its new satellite."""
        switch_s = handover.time_s + handover.overlap_s * SWITCH_SHARE
        for flow in self._flows:
            if flow.entry.source == handover.terminal and flow.entry[:2] == (handover.old, GROUND):
                yield ActiveSession(flow.entry._replace(satellite=new), flow.load, switch_s)

    def expect(self, session: ActiveSession, now: float) -> Iterator[Action]:
        """Prepares the rules for a flow that a controller has announced."""
        satellite, in_port, _, destination, label, _ = session.entry
        if in_port == GROUND:
            yield from self._ingress.fill(satellite, destination)
            label = self._ingress.label(satellite, destination)
        else:
            label = self._terminals.label_on_entry(destination, label)
        entry = session.entry._replace(label=label)
        yield from self._adjustment.expect(session._replace(entry=entry), now)
