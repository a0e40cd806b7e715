"""IDLB, with a choice of gateways that avoids going down and up again where it can.

miniorbit compare starlink-gen1 --engine simulate --apps idlb,examples/stay_in_space.py
"""

from miniorbit.routing import GatewayChoice
from miniorbit.routing.idlb import PublishedIdlb


class FewGateways(GatewayChoice):
    def costs(self, links):
        return links.delay_ms + 100 * (links.at_gateway & (links.kind == "down"))


class StayInSpace(PublishedIdlb):
    gateway_choice = FewGateways
