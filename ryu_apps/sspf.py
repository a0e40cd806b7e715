"""SSPF as a Ryu app."""

from miniorbit.routing.simple_policies._sspf import Sspf

from .runtime.adapter import PolicyApp


class _SspfApp(PolicyApp):
    """Runs the `Sspf` policy over OpenFlow."""

    policy = Sspf
