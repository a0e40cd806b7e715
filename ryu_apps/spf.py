"""SPF as a Ryu app."""

from miniorbit.routing.simple_policies.spf import Spf

from .runtime.adapter import PolicyApp


class SpfApp(PolicyApp):
    """Runs the `Spf` policy over OpenFlow."""

    policy = Spf
