"""The parts of a running emulation, for the code that uses them but does not start them."""

from pathlib import Path
from typing import Any

from miniorbit.arrays import Bools
from miniorbit.errors import RunError
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import GROUND
from miniorbit.world import World

from ._routers.plane import RouterPlane
from .control._following import HostFollower
from .control._late_switches import LateSwitches
from .control.control_plane import ControlPlane
from .control.orbits import Orbits
from .engine._run_clock import RunClock, SharedClock
from .engine.process import LinkEngine
from .nodes import GroundHost
from .options import Options
from .sandbox.namespaces import Sandbox
from .sandbox.stolen_time import StealMeter
from .switches.backend import Backend
from .topo import ConstellationTopo

_STORM_FACTOR = 2  # a flood along a tree sends each broadcast to the ground once at each satellite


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
    databases: dict[int, Path]
    """By satellite: the socket of the OVS database that holds its bridge."""
    _started: Bools
    """The satellites whose switches have been started: see switches/_in_view.py."""
    clock: SharedClock
    _run_clock: RunClock
    orbits: Orbits
    steal: StealMeter
    connected_s: float
    """The real time from the start until every switch was connected to its controller."""
    setup_s: float
    """The real time from the start until the switches held their first rules."""
    backend_reason: str
    """Why the run has this back end and trunk."""

    def __init__(self) -> None:
        self._copies = 0  # of broadcasts, at the last check
        self._follower: HostFollower | None = None
        self._routers: RouterPlane | None = None  # the control plane, if it is one of routers
        self._late: LateSwitches | None = None
        self._cgroups: dict[str, Path] = {}  # by name, of the hosts with a share of a processor
        self._disabled: set[tuple[int, int]] = set()  # the near and far satellite of each such port
        self._actions: list[dict[str, Any]] = []  # what was done by hand: actions.csv's rows

    def check(self) -> None:
        """Raises RunError if any part has failed, and answers the controllers' requests."""
        self.sandbox.check()
        self._run_clock.check()
        if self._run_clock.is_waiting and self._packets_multiply():
            self._run_clock.give_up_on_storm()
        self.control_plane.listen()
        if self.control_plane.awaiting_briefing or self.control_plane.port_requests:
            with self.orbits._between_updates(self._run_clock):
                while self.control_plane.awaiting_briefing:
                    self.orbits.brief(self.control_plane.awaiting_briefing.pop())
                while self.control_plane.port_requests:
                    self._set_port(*self.control_plane.port_requests.pop(0))
        if self._follower:
            self._follower.check(self.clock.now())
        if self._late:
            on_the_ground = ~self.world.terminals._is_computer
            self._late.check(self.engine.tables.terminals["satellite"][on_the_ground])
        if failure := self.orbits.failure:
            raise RunError(f"the orbits stopped moving: {failure}") from failure

    def _packets_multiply(self) -> bool:
        """Whether broadcasts or other packets have more copies than a flood along a tree makes."""
        header, most = self.engine.tables.header, _STORM_FACTOR * self.world.constellation.size
        before, self._copies = self._copies, int(header["broadcast_copies"])
        return bool(
            self._copies > max(before, most * header["broadcasts"])  # a flood may have ended
            or header["delivered"] + header["drops"].sum() > most * header["sent"]
        )

    def _set_port(self, satellite: int, port: int, enabled: bool) -> None:
        """Carries out a controller's port-mod. A link works only while both its ports are up."""
        if port == GROUND:
            raise RunError(
                f"a controller set the ground port of sat{satellite} down, which cannot be done; "
                "use the port's NO_RECV and NO_FWD bits"
            )
        far = self.world.constellation.neighbour_lists[satellite][port - 1]
        if far != NOBODY:
            (self._disabled.discard if enabled else self._disabled.add)((satellite, far))
            is_cut = not self._disabled.isdisjoint({(satellite, far), (far, satellite)})
            self.orbits.cut_or_restore(satellite, far, cut=is_cut)
