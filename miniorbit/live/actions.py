"""The fixed list of things that the page may do to a run."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter, ValidationError

from miniorbit.errors import InputError
from miniorbit.probe import Probe
from miniorbit.scenario.model import Flow, Ping
from miniorbit.scenario.tables import Table

SLOWEST_PACE, FASTEST_PACE = 0.001, 1e6
MOST_RATE_IN_UPLINKS = 10  # a flow much faster than its uplink would only keep the machine busy
Number = Annotated[int, Field(ge=0)]


class Pause(Table):
    """Stops the orbits, or lets them go on."""

    action: Literal["pause", "resume"]

    def apply(self, probe: Probe) -> str:
        probe.pause(self.action == "pause")
        return "paused the orbits" if self.action == "pause" else "let the orbits go on"


class SetPace(Table):
    """Changes the simulator's pace."""

    action: Literal["pace"]
    pace: float = Field(ge=SLOWEST_PACE, le=FASTEST_PACE)

    def apply(self, probe: Probe) -> str:
        if probe.pace is None:
            raise InputError("only the simulator has a pace; an emulation has --slowdown")
        probe.pace = self.pace
        probe._record(self.action, pace=self.pace)
        return f"set the pace to {self.pace:g}"


class SetLink(Table):
    """Cuts or restores the link between two satellites."""

    action: Literal["cut", "restore"]
    satellite: Number
    neighbour: Number

    def apply(self, probe: Probe) -> str:
        check_satellite(probe, self.satellite)
        if self.neighbour not in probe.world.constellation.wiring[self.satellite]:
            raise InputError(f"there is no link between {self.satellite} and {self.neighbour}")
        probe.set_link(self.satellite, self.neighbour, self.action == "restore")
        done = "cut" if self.action == "cut" else "restored"
        return f"{done} link {self.satellite}-{self.neighbour}"


class SetSatellite(Table):
    """Fails or repairs a satellite."""

    action: Literal["fail", "repair"]
    satellite: Number

    def apply(self, probe: Probe) -> str:
        check_satellite(probe, self.satellite)
        probe.set_satellite(self.satellite, self.action == "repair")
        return f"{self.action}ed satellite {self.satellite}"


class StartPing(Table):
    """Starts a series of pings between two hosts, which are given by their terminal numbers."""

    action: Literal["ping"]
    source: Number
    destination: Number
    duration_s: float = Field(default=60, ge=1, le=3600)

    def apply(self, probe: Probe) -> str:
        ping = Ping.model_validate(_transfer(probe, self))
        probe.start(ping)
        return f"started a ping from {ping.source} to {ping.destination}"


class StartFlow(Table):
    """Starts an iperf3 flow between two hosts, which are given by their terminal numbers."""

    action: Literal["iperf"]
    source: Number
    destination: Number
    duration_s: float = Field(default=10, ge=1, le=3600)
    protocol: Literal["tcp", "udp"] = "udp"
    rate_mbps: float | None = Field(default=None, ge=0.001, le=1e6)

    def apply(self, probe: Probe) -> str:
        if self.protocol == "udp" and self.rate_mbps is None:
            raise InputError("a UDP flow needs a rate")
        most_mbps = MOST_RATE_IN_UPLINKS * probe.world.scenario.links.uplink_mbps
        if (self.rate_mbps or 0) > most_mbps:
            raise InputError(f"the rate may be at most {most_mbps:g} Mbit/s in this scenario")
        own = {"protocol": self.protocol, "rate_mbps": self.rate_mbps}
        flow = Flow.model_validate(_transfer(probe, self) | own)
        probe.start(flow)
        return f"started a {self.protocol.upper()} flow from {flow.source} to {flow.destination}"


Action = Pause | SetPace | SetLink | SetSatellite | StartPing | StartFlow
_READER: TypeAdapter[Action] = TypeAdapter(Annotated[Action, Field(discriminator="action")])


def read_action(body: bytes) -> Action:
    """Reads an action from JSON, or raises InputError. Its `apply` says in words what it did."""
    try:
        return _READER.validate_json(body)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{(*first['loc'][-1:], 'action')[0]}: {first['msg']}") from None


def check_satellite(probe: Probe, satellite: int) -> None:
    """Raises InputError unless the constellation has a satellite with this number."""
    if not 0 <= satellite < (size := probe.world.constellation.size):
        raise InputError(f"there is no satellite {satellite}; they go from 0 to {size - 1}")


def _transfer(probe: Probe, action: StartPing | StartFlow) -> dict[str, object]:
    """The keys that a ping and a flow share."""
    ends, names = (action.source, action.destination), probe.world.terminals.names
    if not set(ends) <= set(probe.hosts) or action.source == action.destination:
        raise InputError("choose two different hosts")
    if (now_s := round(probe.now_s() + 0.0005, 3)) > probe.ends_s - 1:
        raise InputError("the run is about to end")
    source, destination = (names[end] for end in ends)
    return {
        "source": source,
        "destination": destination,
        "start_s": now_s,
        "duration_s": action.duration_s,
    }
