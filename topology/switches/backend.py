"""What the emulation asks of a way to switch packets and shape links."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from miniorbit._queue_log import QueueCounts, QueueLog
from miniorbit.errors import RunError
from miniorbit.measurements import CAUSES, LinkCounts, PathChange
from miniorbit.routing import Policy
from miniorbit.space.ports import LOCAL_PORT
from miniorbit.world import World
from miniorbit.world.motion import Motion

from ..engine.process import LinkEngine
from ..sandbox.namespaces import Sandbox
from .liveness import SILENT_BFD, Liveness
from .ovs import Instance
from .trunk import Fabric


class Backend(ABC):
    """A way to build the switches and their inter-satellite links (ISLs).

    Every back end uses the shaper for the ground links. Back ends differ in their ISLs.
    """

    name: ClassVar[str]
    stamps_paths: ClassVar[bool]
    """Whether ISLs pass through the shaper, which notes each hop and its times in a frame."""
    trunk = "veth"
    """The kind of trunk between the switches and the shaper."""

    def __init__(self, world: World, sandbox: Sandbox, engine: LinkEngine) -> None:
        self.world, self.sandbox, self.engine = world, sandbox, engine
        self.fabrics: list[Fabric] = []
        self._absent: frozenset[int] = frozenset()  # the satellites that `wire` leaves out
        self._splits_for_sessions = False
        """Whether many sessions may be a reason for more daemons than the switches need."""
        self._watches_links = False
        self._liveness: list[Liveness] = []
        self._queue_log = QueueLog(self._queue_counts, engine.slowdown)

    @abstractmethod
    def wire(self) -> list[Instance]:
        """Create the devices and the fabrics. Returns the OVS daemons to start."""

    def fit_for_ordinary_apps(self, instances: list[Instance], *, local_ports: bool) -> None:
        """Adds what only apps other than policies need. Call it before the switches start.

        Each link gets a liveness for fast-failover groups. With `local_ports`, each switch gets the
        port that control/local_port.py explains.
        """
        self._watches_links, tables = True, self.engine.tables
        tables.header["local_ports"], tables.header["may_flood"] = local_ports, True
        for instance, fabric in zip(instances, self.fabrics, strict=True):
            for bridge in instance.bridges:
                if (satellite := bridge.satellite) is None:
                    continue
                wired = self.world.constellation.wiring[satellite].values()
                bridge.ports = [
                    dataclasses.replace(port, bfd=SILENT_BFD) if port.number in wired else port
                    for port in bridge.ports
                ]
                if local_ports:
                    link = tables.links.size + satellite
                    bridge.ports.append(fabric.attach(f"{bridge.name}-local", link, LOCAL_PORT))
                    tables.uplinks["trunk"][satellite] = instance.number

    def _warn_of_hidden_flows(self, policy: type[Policy] | None) -> None:  # noqa: B027
        """Warns if managed queues cannot read the IP headers of this policy's packets."""

    def engine_started(self) -> None:  # noqa: B027
        """Connects the trunks, if they need that. The daemons are starting meanwhile."""

    def switches_started(self, instances: list[Instance]) -> None:
        """Finish whatever needs running switches."""
        for process in [fabric.program(self.sandbox) for fabric in self.fabrics]:
            if complaint := process.communicate()[1].decode().strip():
                raise RunError(f"cannot program the fabric: {complaint}")
        if self._watches_links:
            wired = self.world.constellation.neighbours >= 0
            self._liveness = [Liveness(self.sandbox, instance, wired) for instance in instances]

    def _start_late(self, instance: Instance, satellite: int) -> None:
        """Adds the switch of a satellite that `wire` left out to the first daemon."""
        raise RunError(f"the {self.name} back end cannot start a switch during a run")

    def close(self) -> None:
        """Closes the connections to the switches."""
        for liveness in self._liveness:
            liveness.close()

    def update(self, motion: Motion) -> None:
        """Bring every link's delay and state up to date, losing and reordering nothing."""
        self.engine.update(motion)
        for liveness in self._liveness:
            liveness.update(motion.link_up)

    def link_counts(self) -> LinkCounts:
        """The packets, bytes and drops of every link so far."""
        links = np.column_stack([self.engine.tables.links, self.engine.tables.uplinks])
        by_congestion = links["drops"] - links["all_setup_drops"]
        return LinkCounts(links["packets"].copy(), links["bytes"].copy(), by_congestion)

    def _queue_counts(self) -> QueueCounts:
        links, queues = self.engine.tables._all_links, self.engine.tables._queues
        drops = links["drops"] - links["all_setup_drops"]
        names = "aqm_drops", "marks", "longest_wait_ns"
        return QueueCounts(
            links["packets"], queues["waited_ns"], drops, *(queues[n] for n in names)
        )

    def totals(self) -> dict[str, int]:
        """Drops by cause, `hops` over ISLs, and the packets that links have `held` right now."""
        header = self.engine.tables.header
        drops = dict(zip(CAUSES, header["drops"].tolist(), strict=True))
        return {**drops, "hops": int(header["hops"]), "held": int(header["held"])}

    def paths(self) -> list[PathChange]:
        """Each change of a flow's path so far."""
        return self.engine.paths()
