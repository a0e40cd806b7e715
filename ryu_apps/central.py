"""The central yardstick as a Ryu app."""

from miniorbit.routing.central import Central

from .runtime.adapter import PolicyApp


class CentralApp(PolicyApp):
    policy = Central
