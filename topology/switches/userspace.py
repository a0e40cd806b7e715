"""The back end that needs neither the OVS kernel module nor netem."""

import contextlib
import itertools
import math
import os
from pathlib import Path

import numpy as np

from miniorbit.errors import RunError
from miniorbit.space.ports import PORTS, link_id
from miniorbit.world import World

from ..sandbox.namespaces import HIGHEST_PRIORITY, raise_priority
from ..topo import port_name, switch_name
from ._versions import polling_problem
from .backend import Backend
from .ovs import Bridge, Instance, Port
from .trunk import QUEUES, SWITCH_END, TRUNK_PORT, Fabric
from .vhost_user import DPDK_DAEMON, DPDK_SETTINGS, VhostUserTrunk

VHOST_USER, AFXDP = "vhost-user", "afxdp"
_PACKET_SOCKET = "packet socket"
"""The trunk of last resort: a veth pair that OVS's main loop reads, with no forwarding thread."""
BRIDGES_PER_DAEMON = 150
"""Every OpenFlow message costs a daemon one pass over all its bridges, and every daemon costs a
thread that polls its trunk."""
_SESSIONS_PER_DAEMON, _MOST_DAEMONS_FOR_SESSIONS = 8, 6
WITHOUT_NEW_DEVICES = "setpriv --inh-caps=-net_admin --bounding-set=-net_admin"
"""A cheaper way than `_no_local_ports`. After each change of a rule, OVS looks up the device that
has each bridge's name. If it finds any, it then checks the status of all its ports."""
DATAPATH_TAP = "ip tuntap add ovs-netdev mode tap user 0; ip link set ovs-netdev up promisc on"
SLEEP_LONGER = "{ echo 10000000 >/proc/self/timerslack_ns || true; } 2>/dev/null"
"""Until `_tune`, so that the forwarding threads leave the processor to daemons that still start."""
USUAL_SLACK_NS = 50_000
_LONE_DAEMONS_NICENESS = -5


class UserspaceBackend(Backend):
    """OVS's netdev datapath switches, and the shaper shapes every link.

    That datapath polls each of its devices for every packet, so it gets only one: the trunk.
    """

    name = "userspace"
    stamps_paths = True
    trunk = AFXDP

    def wire(self) -> list[Instance]:
        if self.trunk == AFXDP and polling_problem():
            self.trunk = _PACKET_SOCKET
        clusters, cores = self.world.clusters, sorted(os.sched_getaffinity(0))
        in_order = np.argsort(clusters.of, kind="stable")
        in_order = in_order[~np.isin(in_order, list(self._absent))]
        count = math.ceil(len(in_order) / BRIDGES_PER_DAEMON)
        if self._splits_for_sessions and self.trunk == VHOST_USER and not self._absent:
            count = max(count, _daemons_for_sessions(self.world))
        # A forwarding thread sleeps ("naps") between batches. Half of the nap is OVS's own sleep,
        # which starts from 0 after each full batch.
        # The other half is timer slack, with which one interrupt wakes several threads.
        self._half_nap_ns = self.engine.keep_time() // 2
        nap_us = str(self._half_nap_ns // 1000)
        self.engine.tables.header["uses_vhost"] = self.trunk == VHOST_USER
        self._vhost_trunks: list[VhostUserTrunk] = []
        instances = []
        for number, satellites in enumerate(np.array_split(in_order, count)):
            trunk = self._trunk_port(number)
            self.fabrics.append(fabric := Fabric(number, "netdev", trunk))
            self.engine.tables.links["trunk"][satellites] = number
            bridges = [self._bridge(satellite, fabric) for satellite in satellites.tolist()]
            settings = {
                "pmd-cpu-mask": f"{1 << cores[-1 - number % len(cores)]:x}",
                "pmd-maxsleep": nap_us,
                "pmd-sleep-max": nap_us,  # its name from OVS 3.2 on
            }
            preparation, program = _no_local_ports(bridges), "ovs-vswitchd"
            if self.trunk != VHOST_USER:
                preparation = f"{fabric.cabling}; {preparation}"
            else:
                settings, program = settings | DPDK_SETTINGS, str(DPDK_DAEMON)
                if number:  # daemon 0 keeps its rights, for the ports that a user may add
                    preparation, program = DATAPATH_TAP, f"{WITHOUT_NEW_DEVICES} {program}"
                preparation += "; export MINIORBIT_DOORBELL=1"  # see switch_threads.c
            preparation += f"; {SLEEP_LONGER}"
            all_bridges = [*bridges, fabric.bridge]
            instances.append(Instance(number, all_bridges, preparation, settings, program))
        return instances

    def engine_started(self) -> None:
        for trunk in self._vhost_trunks:
            trunk.attach(self.engine.memory_file, self.engine.signal_file)

    def switches_started(self, instances: list[Instance]) -> None:
        for instance in instances if self.trunk == AFXDP else ():
            if "(afxdp" not in instance.appctl(self.sandbox, "dpctl/show"):
                self.trunk = _PACKET_SOCKET  # this OVS or this kernel has no AF_XDP
                instance.vsctl(
                    self.sandbox, "set", "Interface", SWITCH_END, "type=system", "options={}"
                )
        super().switches_started(instances)
        for instance in instances:
            _tune(self.sandbox.pid_of(instance.daemon), self._half_nap_ns, len(instances) == 1)

    def _start_late(self, instance: Instance, satellite: int) -> None:
        fabric = self.fabrics[instance.number]
        first_port = len(fabric.bridge.ports)
        bridge = self._bridge(satellite, fabric)
        # `_no_local_ports` explains the device.
        self.sandbox.run(
            ["ip", "link", "add", bridge.name, "type", "veth", "peer", "name", f"un{bridge.name}"]
        )
        instance._add(self.sandbox, bridge, fabric.bridge.name, fabric.bridge.ports[first_port:])
        if complaint := fabric.program(self.sandbox).communicate()[1].decode().strip():
            raise RunError(f"cannot program the fabric: {complaint}")

    def close(self) -> None:
        super().close()
        for trunk in self._vhost_trunks:
            trunk.close()

    def _trunk_port(self, number: int) -> Port:
        """The two fast trunks get a forwarding thread of their own, apart from OVS's main loop."""
        if self.trunk == _PACKET_SOCKET:
            return Port(SWITCH_END, TRUNK_PORT)
        if self.trunk == VHOST_USER:
            self._vhost_trunks.append(VhostUserTrunk(self.sandbox, number))
            return self._vhost_trunks[-1].port
        # With a queue each, that thread never spins on a lock while the loop sends a packet.
        return Port(SWITCH_END, TRUNK_PORT, "afxdp", {"xdp-mode": "generic", "n_rxq": str(QUEUES)})

    def _bridge(self, satellite: int, fabric: Fabric) -> Bridge:
        ports = [
            fabric.attach(port_name(satellite, port), link_id(satellite, port))
            for port in range(1, PORTS + 1)
        ]
        return Bridge(switch_name(satellite), f"{satellite + 1:016x}", "netdev", ports, satellite)


class VhostUserBackend(UserspaceBackend):
    """The userspace back end with its trunks in shared memory."""

    trunk = VHOST_USER


def _daemons_for_sessions(world: World) -> int:
    """How many daemons should share the switches, where a policy keeps moving the sessions.

    After each change of a rule, a daemon checks all its cached flows again, and the clock waits for
    that. With several daemons, each has fewer flows, and they work at the same time.
    """
    sessions, run_s = world.sessions, world.scenario.run_s
    at_once = (np.minimum(sessions.end_s, run_s) - sessions.start_s).clip(0).sum() / run_s
    wanted = int(at_once / _SESSIONS_PER_DAEMON)
    return min(wanted, world.clusters.count, _MOST_DAEMONS_FOR_SESSIONS)


def _no_local_ports(bridges: list[Bridge]) -> str:
    """Returns shell commands that stop OVS from creating the bridges' local ports.

    OVS gives each bridge a tap device of the same name, and polls it on every pass. It cannot if
    the name is taken, so the commands create idle veths with those names.
    """
    pairs = itertools.zip_longest(
        *[iter(bridge.name for bridge in bridges)] * 2, fillvalue="unused"
    )
    commands = "".join(f"link add {one} type veth peer name {other}\n" for one, other in pairs)
    return f"printf '{commands}' | ip -batch -"


def _tune(pid: int, slack_ns: int, is_alone: bool) -> None:
    """Lets a daemon run on any core, and sets its threads' priority and timer slack.

    Every packet waits for a forwarding thread, so that thread goes first. Real-time priority would
    not do, because the thread spins on locks that the other threads hold. A daemon that `is_alone`
    serves all the controllers, which have work at the same instants, so it goes ahead of them.
    """
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):
            os.sched_setaffinity(int(thread.name), os.sched_getaffinity(0))
            if forwards := (thread / "comm").read_text().startswith("pmd"):
                raise_priority(int(thread.name), HIGHEST_PRIORITY)
            elif is_alone:
                raise_priority(int(thread.name), _LONE_DAEMONS_NICENESS)
            own_ns = slack_ns if forwards else USUAL_SLACK_NS
            Path(f"/proc/{thread.name}/timerslack_ns").write_text(str(own_ns))
