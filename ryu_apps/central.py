"""The centralised baseline as a Ryu app."""

from miniorbit.routing.simple_policies.central import Central

from .runtime.adapter import PolicyApp


class CentralApp(PolicyApp):
    """Runs the `Central` policy over OpenFlow."""

    policy = Central
