"""The reactive variant of IDLB as a Ryu app."""

from miniorbit.routing.reactive import ReactiveIdlb

from .runtime.adapter import PolicyApp


class ReactiveIdlbApp(PolicyApp):
    """Runs the `ReactiveIdlb` policy over OpenFlow."""

    policy = ReactiveIdlb
