"""The paper's baseline: shortest path first, with the path in the packet's header."""

from miniorbit.routing.building_blocks._header_routing import HeaderRouting
from miniorbit.routing.simple_policies.spf import Spf


class Sspf(HeaderRouting, Spf):
    """Takes the paths of `Spf`, but no satellite after the ingress is told of a flow."""
