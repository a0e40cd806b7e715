"""IDLB, as published, as a Ryu app."""

from miniorbit.routing.idlb import PublishedIdlb

from .runtime.adapter import PolicyApp


class IdlbApp(PolicyApp):
    policy = PublishedIdlb
