"""IDLB, with miniorbit's additions, as a Ryu app."""

from miniorbit.routing.idlb import PublishedIdlb

from .runtime.adapter import PolicyApp


class IdlbApp(PolicyApp):
    """Runs the `PublishedIdlb` policy over OpenFlow."""

    policy = PublishedIdlb
