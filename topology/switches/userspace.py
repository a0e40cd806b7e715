"""The back end that needs neither the OVS kernel module nor netem."""

import contextlib
import itertools
import math
import os
from pathlib import Path

import numpy as np

from miniorbit.space.ports import PORTS, link_id

from ..sandbox.namespaces import raise_priority
from ..topo import port_name, switch_name
from .backend import Backend
from .ovs import Bridge, Instance, Port
from .trunk import QUEUES, SWITCH_END, TRUNK_PORT, Fabric

BRIDGES_PER_DAEMON = 150
"""Every OpenFlow message costs a daemon one pass over all its bridges, and every daemon costs a
thread that polls its trunk."""


class UserspaceBackend(Backend):
    """OVS's netdev datapath switches, and the link engine shapes every link.

    That datapath polls each of its devices for every packet, so it gets only one: the trunk.
    """

    name = "userspace"
    stamps_paths = True

    def wire(self) -> list[Instance]:
        clusters, cores = self.world.clusters, sorted(os.sched_getaffinity(0))
        count = math.ceil(len(clusters.of) / BRIDGES_PER_DAEMON)
        # A forwarding thread sleeps ("naps") between batches. Half of the nap is OVS's own sleep,
        # which starts from 0 after each full batch.
        # The other half is timer slack, with which one interrupt wakes several threads.
        self._half_nap_ns = self.engine.keep_time() // 2
        nap_us = str(self._half_nap_ns // 1000)
        instances = []
        for number, satellites in enumerate(
            np.array_split(np.argsort(clusters.of, kind="stable"), count)
        ):
            # AF_XDP gives the trunk a forwarding thread of its own, apart from OVS's main loop.
            # With a queue each, that thread never spins on a lock while the loop sends a packet.
            options = {"xdp-mode": "generic", "n_rxq": str(QUEUES)}
            trunk = Port(SWITCH_END, TRUNK_PORT, "afxdp", options)
            self.fabrics.append(fabric := Fabric(number, "netdev", trunk))
            self.engine.tables.links["trunk"][satellites] = number
            bridges = [self._bridge(satellite, fabric) for satellite in satellites.tolist()]
            settings = {
                "pmd-cpu-mask": f"{1 << cores[-1 - number % len(cores)]:x}",
                "pmd-maxsleep": nap_us,
                "pmd-sleep-max": nap_us,  # its name from OVS 3.2 on
            }
            instances.append(
                Instance(
                    number,
                    [*bridges, fabric.bridge],
                    f"{fabric.cabling}; {_no_local_ports(bridges)}",
                    settings,
                )
            )
        return instances

    def switches_started(self, instances: list[Instance]) -> None:
        for instance in instances:
            if "(afxdp" not in instance.appctl(self.sandbox, "dpctl/show"):
                instance.vsctl(
                    self.sandbox, "set", "Interface", SWITCH_END, "type=system", "options={}"
                )
        super().switches_started(instances)
        for instance in instances:
            _tune(self.sandbox.pid_of(instance.daemon), self._half_nap_ns)

    def _bridge(self, satellite: int, fabric: Fabric) -> Bridge:
        ports = [
            fabric.attach(port_name(satellite, port), link_id(satellite, port))
            for port in range(1, PORTS + 1)
        ]
        return Bridge(switch_name(satellite), f"{satellite + 1:016x}", "netdev", ports, satellite)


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


def _tune(pid: int, slack_ns: int) -> None:
    """Lets a daemon run on any core, and sets its forwarding threads' priority and timer slack.

    Every packet waits for a forwarding thread, so that thread goes first. Real-time priority would
    not do, because the thread spins on locks that the other threads hold.
    """
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):
            os.sched_setaffinity(int(thread.name), os.sched_getaffinity(0))
            if (thread / "comm").read_text().startswith("pmd"):
                raise_priority(int(thread.name))
                Path(f"/proc/{thread.name}/timerslack_ns").write_text(str(slack_ns))
