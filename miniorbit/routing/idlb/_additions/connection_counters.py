"""`routing.connection_counters`: a flow is one connection, with its protocol and ports.

The paper routes by the terminals' addresses, so all traffic between two terminals takes one path.
With a counter for each connection, two transfers between the same terminals can take two paths.
"""

import dataclasses
from collections import defaultdict
from typing import ClassVar

from miniorbit.routing.idlb.protocol import PlainIdlb
from miniorbit.routing.interface import events
from miniorbit.routing.interface.policy import Actions
from miniorbit.routing.interface.table_rules import FlowKey


class IdlbWithConnections(PlainIdlb):
    """Has the switches count each connection, so that each is a flow of its own."""

    tells_connections_apart: ClassVar[bool] = True

    def on_reports(self, event: events.Reports, now: float) -> Actions:
        """Adds up the counters of each pair of terminals if the addition is turned off."""
        if not self.knowledge.settings.connection_counters:
            pairs_bps: defaultdict[FlowKey, float] = defaultdict(float)
            for flow, bps in event.flows_bps.items():
                pairs_bps[flow._replace(connection=0)] += bps
            event = dataclasses.replace(event, flows_bps=dict(pairs_bps))
        return super().on_reports(event, now)
