"""How the live view looks into a running engine, and changes it.

Each engine implements `Probe`. The live view is the `Watcher`, and uses the probe only while the
engine lets it: inside `Watcher.serve`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from miniorbit._queue_log import QueueSample
from miniorbit.errors import InputError
from miniorbit.measurements import LinkCounts, PathChange, PingResult, Succession
from miniorbit.routing import Policy
from miniorbit.scenario.model import Flow, Ping
from miniorbit.world import World
from miniorbit.world.motion import Motion

RECENT_PINGS, MOST_PING_SERIES = 600, 6
SESSIONS = -1
"""In `Probe.received_bytes`, this stands for the receivers of all sessions."""


class FlowEntry(NamedTuple):
    """One rule of a switch, with its counters."""

    table: int
    priority: int
    match: str
    actions: str
    packets: int | None
    """None in the simulator, whose rules count only bytes."""
    bytes: int


class Health(NamedTuple):
    """Whether the machine keeps up, and a sentence that says so."""

    keeps_up: bool
    words: str


class Probe(ABC):
    """A running engine, as the live view sees it. A change that cannot be made is an InputError."""

    world: World
    motion: Motion
    policy: type[Policy] | None
    """None under an ordinary Ryu app."""
    hosts: list[int]
    """The terminals between which pings and flows can be started."""
    takeovers: Sequence[Succession]
    ends_s: float
    """The scenario time at which the run ends. It is infinite under a prompt or a script."""
    pace: float | None = None
    """The scenario seconds to run in each real second. Only the simulator has a pace."""
    _actions: list[dict[str, Any]]
    """The rows of actions.csv so far. The engine adds a row for each change that it makes."""

    @abstractmethod
    def now_s(self) -> float:
        """The scenario time."""

    def orbit_time_s(self) -> float:
        """The scenario time that the orbits have reached. It lags after they were paused."""
        return self.now_s()

    @abstractmethod
    def link_counts(self) -> LinkCounts:
        """The packets, bytes and drops of every link so far."""

    @abstractmethod
    def drops(self) -> dict[str, int]:
        """The packets dropped so far, by cause."""

    @abstractmethod
    def received_bytes(self) -> dict[int, int]:
        """The bytes of IP packets that each host has received so far, and that SESSIONS have."""

    def _queue_samples(self) -> Sequence[QueueSample]:
        """The busy queues' samples so far, as in queues.csv."""
        return ()

    def _sent_bytes(self) -> dict[int, int]:
        """The bytes that each host has sent so far, where hosts can run programs of their own."""
        return {}

    @abstractmethod
    def paths(self) -> Sequence[PathChange]:
        """Each change of a flow's path so far. The list only ever grows."""

    @abstractmethod
    def recent_pings(
        self, numbers: Sequence[int] | None = None, most: int = RECENT_PINGS
    ) -> list[PingResult]:
        """About the last `most` round trips of the series that have these numbers in pings.csv.

        Without `numbers`, it gives the last MOST_PING_SERIES series that have begun.
        """

    @abstractmethod
    def flow_table(self, satellite: int) -> list[FlowEntry]:
        """The rules that the satellite's switch holds now."""

    _has_routers = False
    """Whether routing daemons take the controllers' place."""

    def _router(self, satellite: int) -> dict[str, Any]:
        """That router's `daemon`, its `neighbours` as text, and `routes`: terminals with ports."""
        raise InputError("the satellites have no routers")

    @abstractmethod
    def health(self) -> Health:
        """Whether the machine has kept up so far."""

    @abstractmethod
    def is_paused(self) -> bool:
        """Whether the orbits have been stopped."""

    @abstractmethod
    def pause(self, paused: bool) -> None:
        """Stops the orbits, or lets them go on."""

    @abstractmethod
    def set_link(self, near: int, far: int, up: bool) -> None:
        """Restores or cuts the link between two satellites."""

    @abstractmethod
    def set_satellite(self, satellite: int, working: bool) -> None:
        """Repairs or fails a satellite."""

    @abstractmethod
    def start(self, transfer: Flow | Ping) -> None:
        """Adds a flow or a series of pings to the run's traffic and to its results."""

    def _change_link(self, row: Mapping[str, Any]) -> None:
        """Carries out a row of actions.csv that shapes a link, or cuts or restores a host's."""
        raise InputError("only the emulator can do that")

    def _call_at(self, time_s: float, call: Callable[[], None]) -> None:
        """Has the engine make a call at this scenario time. Add the calls in order of time."""
        raise NotImplementedError

    def _record(self, action: str, **columns: object) -> None:
        """Adds a row to `_actions`, with the present time."""
        self._actions.append({"time_s": round(self.now_s(), 6), "action": action, **columns})

    def _record_start(self, transfer: Flow | Ping) -> None:
        number = self.world.terminals.number
        columns = transfer.model_dump(include={"protocol", "rate_mbps", "duration_s"})
        self._record(
            "iperf" if isinstance(transfer, Flow) else "ping",
            source=number(transfer.source),
            destination=number(transfer.destination),
            **columns,
        )


class Watcher(Protocol):
    """What an engine needs of the live view."""

    def attach(self, probe: Probe) -> None:
        """Called when the run reaches time 0."""

    def serve(self, wait_s: float) -> None:
        """Lets the watcher use the probe. It returns after about `wait_s` real seconds."""

    def detach(self) -> None:
        """Called when the run stops. The probe is not used afterwards."""
