"""What the emulation asks of a way to switch packets and shape links."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from miniorbit.errors import RunError
from miniorbit.measurements import CAUSES, LinkCounts, PathChange
from miniorbit.world import World
from miniorbit.world.motion import Motion

from ..engine.process import LinkEngine
from ..sandbox.namespaces import Sandbox
from .ovs import Instance
from .trunk import Fabric


class Backend(ABC):
    """A way to build the switches and their inter-satellite links (ISLs).

    Every back end uses the link engine for the ground links. Back ends differ in their ISLs.
    """

    name: ClassVar[str]
    stamps_paths: ClassVar[bool]
    """Whether ISLs pass through the link engine, which notes each hop and its times in a frame."""

    def __init__(self, world: World, sandbox: Sandbox, engine: LinkEngine) -> None:
        self.world, self.sandbox, self.engine = world, sandbox, engine
        self.fabrics: list[Fabric] = []

    @abstractmethod
    def wire(self) -> list[Instance]:
        """Create the devices and the fabrics. Returns the OVS daemons to start."""

    def switches_started(self, instances: list[Instance]) -> None:
        """Finish whatever needs running switches."""
        for process in [fabric.program(self.sandbox) for fabric in self.fabrics]:
            if complaint := process.communicate()[1].decode().strip():
                raise RunError(f"cannot program the fabric: {complaint}")

    def update(self, motion: Motion) -> None:
        """Bring every link's delay and state up to date, losing and reordering nothing."""
        self.engine.update(motion)

    def link_counts(self) -> LinkCounts:
        """The packets, bytes and drops of every link so far."""
        links = np.column_stack([self.engine.tables.links, self.engine.tables.uplinks])
        return LinkCounts(links["packets"].copy(), links["bytes"].copy(), links["drops"].copy())

    def totals(self) -> dict[str, int]:
        """Drops by cause, `hops` over ISLs, and the packets that links have `held` right now."""
        header = self.engine.tables.header
        drops = dict(zip(CAUSES, header["drops"].tolist(), strict=True))
        return {**drops, "hops": int(header["hops"]), "held": int(header["held"])}

    def paths(self) -> list[PathChange]:
        """Each change of a flow's path so far."""
        return self.engine.paths()
