"""Applies `links.rate_scale` to a scenario's link rates and packet sizes."""

from dataclasses import dataclass

from miniorbit.errors import InputError
from miniorbit.scenario.model import ETHERNET_MTU_BYTES, Links, Scenario


@dataclass(frozen=True)
class Rates:
    """The link rates, packet size and buffer size that a run uses, after scaling."""

    scale: float
    isl_bps: float
    downlink_bps: float
    uplink_bps: float
    packet_bytes: int
    buffer_bytes: int

    @classmethod
    def of(cls, links: Links) -> "Rates":
        """Return the scaled rates and sizes for a scenario's `[links]` table.

        Packets shrink with the rates, which keeps all timing, but not below an Ethernet MTU.
        """
        scale = links.rate_scale or 1.0
        smallest = min(links.packet_bytes, ETHERNET_MTU_BYTES)
        packet_bytes = max(smallest, round(links.packet_bytes * min(scale, 1.0)))
        return cls(
            scale=scale,
            isl_bps=links.isl_mbps * 1e6 * scale,
            downlink_bps=links.downlink_mbps * 1e6 * scale,
            uplink_bps=links.uplink_mbps * 1e6 * scale,
            packet_bytes=packet_bytes,
            buffer_bytes=packet_bytes * links.buffer_packets,
        )

    def bps(self, scenario_mbps: float) -> float:
        """Convert a rate in Mbit/s from the scenario to the scaled rate in bit/s."""
        return scenario_mbps * 1e6 * self.scale


def fit_to_ethernet(scenario: Scenario) -> Scenario:
    """Return the scenario with a rate scale at which its packets fit into Ethernet frames.

    Raises InputError if the scenario sets its own scale, and that leaves the packets too large.
    """
    links = scenario.links
    largest = ETHERNET_MTU_BYTES / links.packet_bytes
    if Rates.of(links).packet_bytes <= ETHERNET_MTU_BYTES:
        return scenario
    if links.rate_scale is not None:
        raise InputError(
            f"links.rate_scale = {links.rate_scale:g} leaves packets larger than Ethernet's "
            f"{ETHERNET_MTU_BYTES} bytes; the emulator needs at most {largest:g}"
        )
    return scenario.model_copy(update={"links": links.model_copy(update={"rate_scale": largest})})
