"""What an ordinary Ryu app can ask about the constellation. Satellite N has datapath id N + 1."""

from collections.abc import Callable
from dataclasses import dataclass

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.routing import Event

from .runtime import context, notices


@dataclass(frozen=True)
class State:
    """The constellation's positions and links at one time.

    Each array has a row per satellite. Where there are four columns, they are ports 1 to 4.
    """

    time_s: float
    positions_km: Floats
    neighbours: Ints
    """The satellite at the far end of each port, or -1 where a port has no link."""
    link_up: Bools
    """Whether the orbits allow each link. Failures come as notices and port status messages."""
    delay_ms: Floats


def now() -> float:
    """The current time, in scenario seconds."""
    return context.current().clock.now()


def state(ahead_s: float = 0) -> State:
    """The constellation's state now, or as predicted `ahead_s` scenario seconds from now."""
    here = context.current()
    ephemeris, (behind_s, paused_at_s) = here.knowledge.ephemeris, here.orbit_time
    time_s = max(0, (now() if paused_at_s is None else paused_at_s) - behind_s) + ahead_s
    up = ephemeris.links(int(time_s / ephemeris.step_s)).up
    positions, delays = ephemeris.positions_km(time_s), ephemeris.delays_ms(time_s)
    return State(now() + ahead_s, positions, ephemeris.constellation.neighbours, up, delays)


def satellites() -> list[int]:
    """The numbers of the satellites in this controller's cluster."""
    here = context.current()
    members: list[int] = here.knowledge.clusters.members[here.cluster].tolist()
    return members


def terminals() -> dict[str, int]:
    """The MAC address of each terminal that this cluster serves, with its satellite."""
    return dict(notices.attached)


def subscribe(callback: Callable[[Event], None]) -> None:
    """Registers a callback for every Tick, Handover, LinkChange and ShutdownWarning.

    The callback runs outside the app's own thread.
    """
    notices.subscribers.append(callback)
