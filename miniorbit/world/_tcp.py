"""What the engines and the results must agree on about TCP."""

from typing import NamedTuple

from miniorbit.arrays import Floats, Ints
from miniorbit.scenario.model import Flow, Scenario
from miniorbit.world.world import World

SIMULATED_ALGORITHMS = ("cubic", "reno")
SMALLEST_BUFFER, LARGEST_BUFFER = 6 << 20, 1 << 30


class TcpBursts(NamedTuple):
    """The results of TCP sessions, with an array item for each burst of any session."""

    received_bytes: Ints
    retransmits: Ints
    finished_s: Floats
    """When the last byte arrived in order. It is NaN for UDP, and if that has not happened."""


def algorithm_of(scenario: Scenario, flow: Flow) -> str:
    """The congestion control that a TCP flow uses."""
    return flow.congestion_control or scenario.traffic.congestion_control


def why_left_out(scenario: Scenario, flow: Flow) -> str | None:
    """Why the simulator does not send this flow, or None if it does."""
    if flow.protocol == "udp":
        return None
    if not scenario.traffic.simulate_tcp:
        return "the simulator has no TCP"
    if (algorithm := algorithm_of(scenario, flow)) not in SIMULATED_ALGORITHMS:
        return f"the simulator has no '{algorithm}', only {' and '.join(SIMULATED_ALGORITHMS)}"
    return None


def socket_buffer_bytes(world: World, shrunk_by: float = 1) -> int:
    """The most that a host's TCP socket may buffer, so that the window never limits a flow.

    That is the bandwidth-delay product of the longest path, with a full queue, and twice as much
    again for the kernel's overhead and for recovery from loss. `shrunk_by` divides the rates and
    the packets' size, as the emulator does to packets that are larger than Ethernet's.
    """
    rates, changes = world.rates, [timed.shape for timed in world.timed_shapes]
    bps = min(rates.uplink_bps, rates.downlink_bps)
    longest_s = 2 * world.ephemeris.crossing_s + max([0, *(c.delay_ms or 0 for c in changes)]) / 500
    in_flight = (bps * longest_s / 8 + rates.buffer_bytes) / shrunk_by
    return min(max(SMALLEST_BUFFER, round(4 * in_flight)), LARGEST_BUFFER)
