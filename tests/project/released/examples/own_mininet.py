"""The constellation as a Topo in a Mininet script of your own. It stands still, as at time 0.

sudo python examples/own_mininet.py
"""

from mininet.net import Mininet
from mininet.node import Switch
from miniorbit.topology.topo import ConstellationTopo


class Unpowered(Switch):
    """Put OVSSwitch in its place, and add link=TCLink for the rates and delays."""

    def start(self, controllers):
        pass


net = Mininet(ConstellationTopo("demo"), switch=Unpowered, controller=None)
between = [link for link in net.links if not {link.intf1.node, link.intf2.node} & set(net.hosts)]
print(f"{len(net.switches)} switches, {len(between)} links between them")
print("berlin is under", net["berlin"].intf().link.intf2.node)
net.stop()
