"""The fabric bridge, which carries many satellite ports over one trunk to the shaper."""

import subprocess

from miniorbit.errors import RunError
from miniorbit.space.ports import PORTS

from ..engine.layout import constant
from ..sandbox.namespaces import RUN_DIR, Process, Sandbox
from .ovs import Bridge, Port

SWITCH_END = "trunk"
MTU = 1700  # a full packet, its label and its trailer
TRUNK_PORT = 0xFE00
QUEUES = 2
VLANS_USED, TAGS, MARKER_VLAN = map(constant, ("VLANS_USED", "TAGS", "MARKER_VLAN"))
NO_OFFLOADS = "tx off txvlan off rxvlan off"


def engine_end(trunk: int) -> str:
    """The name of the shaper's end of a trunk's veth pair."""
    return f"trunk{trunk}-engine"


def tag_of(link: int) -> tuple[int, int]:
    """The VLAN priority and VLAN id that stand for a link id on the trunk."""
    return link % TAGS // VLANS_USED, link % VLANS_USED + 1


class Fabric:
    """A bridge that multiplexes satellite ports onto one trunk.

    A frame on the trunk carries its port's link id in the id and priority fields of a VLAN tag.
    """

    def __init__(self, number: int, datapath_type: str, trunk: Port) -> None:
        self.bridge = Bridge(
            f"fabric{number}", f"{(1 << 64) - 1 - number:x}", datapath_type, [trunk]
        )
        self._flows = [f"in_port={TRUNK_PORT},dl_vlan={MARKER_VLAN},actions=in_port"]
        self._links: dict[int, int] = {}  # by port number
        far = engine_end(number)
        self.cabling = (
            f"ip link add {SWITCH_END} mtu {MTU} numrxqueues {QUEUES} numtxqueues {QUEUES} up "
            f"type veth peer name {far} mtu {MTU} netns 1; "
            f"ethtool -K {SWITCH_END} {NO_OFFLOADS} >/dev/null; "
            f"nsenter --target 1 --net ethtool -K {far} {NO_OFFLOADS} >/dev/null; "
            f"nsenter --target 1 --net ip link set {far} up"
        )
        """Shell commands that create the trunk, to be run in the switches' network namespace.
        They put the far end into the namespace of process 1, where the shaper runs."""

    def attach(self, name: str, link: int, port: int | None = None) -> Port:
        """Adds a patch port and rules for a link, and returns the satellite bridge's end."""
        (priority, vlan), peer, number = tag_of(link), f"to-{name}", link % TAGS + 1
        if self._links.setdefault(number, link) != link:
            raise RunError(f"{name} has no tag of its own on the trunk; use fewer satellites")
        self.bridge.ports.append(Port(peer, number, "patch", {"peer": name}))
        self._flows += [
            f"in_port={number},actions=push_vlan:0x8100,set_field:{0x1000 | vlan}->vlan_vid,"
            f"set_field:{priority}->vlan_pcp,output:{TRUNK_PORT}",
            f"in_port={TRUNK_PORT},dl_vlan={vlan},dl_vlan_pcp={priority},"
            f"actions=pop_vlan,output:{number}",
        ]
        return Port(name, port or link % PORTS + 1, "patch", {"peer": peer})

    def program(self, sandbox: Sandbox) -> Process:
        """Starts installing the fabric's new rules, and returns the ovs-ofctl process.

        Call it when the switches are up. A bundle saves a round trip for each rule.
        """
        rules = RUN_DIR / f"{self.bridge.name}.rules"
        sandbox.path(rules).write_text("\n".join(self._flows))
        self._flows = []
        command = ["ovs-ofctl", "-O", "OpenFlow14", "--no-names", "--bundle", "add-flows"]
        return sandbox.spawn([*command, self.bridge.name, str(rules)], stderr=subprocess.PIPE)
