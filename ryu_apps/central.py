"""The centralised baseline as a Ryu app."""

from miniorbit.routing.central import Central

from .runtime.adapter import PolicyApp


class CentralApp(PolicyApp):
    """Runs the `Central` policy over OpenFlow."""

    policy = Central
