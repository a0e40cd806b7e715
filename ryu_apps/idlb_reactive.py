"""The reactive variant of IDLB as a Ryu app."""

from miniorbit.routing.reactive import ReactiveIdlb

from .adapter import PolicyApp


class ReactiveIdlbApp(PolicyApp):
    policy = ReactiveIdlb
