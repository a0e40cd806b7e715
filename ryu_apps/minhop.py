"""The fewest-hop baseline as a Ryu app."""

from miniorbit.routing.simple_policies.minhop import MinHop

from .runtime.adapter import PolicyApp


class MinHopApp(PolicyApp):
    """Runs the `MinHop` policy over OpenFlow."""

    policy = MinHop
