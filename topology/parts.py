"""The parts of a running emulation, for the code that uses them but does not start them."""

from miniorbit.errors import RunError
from miniorbit.ipc.clock import Clock
from miniorbit.world import World

from .control.control_plane import ControlPlane
from .control.orbits import Orbits
from .engine.process import LinkEngine
from .nodes import GroundHost
from .options import Options
from .sandbox.namespaces import Sandbox
from .sandbox.stolen_time import StealMeter
from .switches.backend import Backend
from .topo import ConstellationTopo


class EmulationParts:
    """The base class of `Emulation`, which sets each of these attributes as it starts the part."""

    world: World
    options: Options
    topo: ConstellationTopo
    sandbox: Sandbox
    engine: LinkEngine
    backend: Backend
    control_plane: ControlPlane
    hosts: dict[int, GroundHost]
    """The Mininet hosts, by terminal number."""
    clock: Clock
    orbits: Orbits
    steal: StealMeter
    connected_s: float
    """The real time from the start until every switch was connected to its controller."""
    setup_s: float
    """The real time from the start until the switches held their first rules."""

    def check(self) -> None:
        """Raises RunError if any part has failed, and answers the controllers' requests."""
        self.sandbox.check()
        self.control_plane.listen()
        while self.control_plane.awaiting_briefing:
            self.orbits.brief(self.control_plane.awaiting_briefing.pop())
        if failure := self.orbits.failure:
            raise RunError(f"the orbits stopped moving: {failure}") from failure
