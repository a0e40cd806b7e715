"""The paper's IDLB, with none of miniorbit's additions, as a Ryu app."""

from miniorbit.routing.idlb import PlainIdlb

from .runtime.adapter import PolicyApp


class _PlainIdlbApp(PolicyApp):
    """Runs the `PlainIdlb` policy over OpenFlow."""

    policy = PlainIdlb
