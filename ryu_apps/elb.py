"""ELB as a Ryu app."""

from miniorbit.routing.simple_policies.elb import Elb

from .runtime.adapter import PolicyApp


class ElbApp(PolicyApp):
    """Runs the `Elb` policy over OpenFlow."""

    policy = Elb
