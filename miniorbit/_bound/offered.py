"""The traffic that a scenario offers, as streams of fluid, and the times when it changes."""

from collections.abc import Iterator

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.measurements import IP_AND_UDP_BYTES
from miniorbit.scenario.model import Transfer
from miniorbit.world import World


class OfferedTraffic:
    """The sessions' bursts, the UDP flows and the pings, as parallel arrays sorted by start time.

    Packet n of a stream leaves n intervals after its start. The fluid spreads it over one interval.
    """

    def __init__(self, world: World, from_s: float) -> None:
        """What is sent before `from_s` does not count."""
        table = np.concatenate([_bursts(world), _transfers(world)], axis=1)
        source, destination, start_s, interval_s, packets, is_ping = table[
            :, np.argsort(table[2], kind="stable")
        ]
        self.source: Ints = source.astype(np.int64)
        self.destination: Ints = destination.astype(np.int64)
        self.is_ping = is_ping > 0
        self.start_s: Floats = start_s
        self.end_s: Floats = start_s + packets * interval_s
        self._per_s = 1 / interval_s
        early = np.clip(np.ceil((from_s - start_s) / interval_s - 1e-9), 0, packets)
        self.packets = int((packets - early) @ (1 + is_ping))
        """All the packets that count, with a reply for each ping."""
        self._changes_s = np.unique([start_s, self.end_s])
        self._begun = 0
        self._running: Ints = np.zeros(0, np.int64)

    def intervals(
        self, from_s: float, until_s: float, resolution_s: float
    ) -> Iterator[tuple[float, float]]:
        """Cuts this time wherever a stream starts or ends.

        Neighbouring parts stay joined if together they are no longer than `resolution_s`.
        """
        inside = slice(*np.searchsorted(self._changes_s, [from_s + 1e-9, until_s - 1e-9]))
        last_s = from_s
        for change_s in [*self._changes_s[inside].tolist(), until_s]:
            if change_s - from_s > resolution_s and last_s > from_s:
                yield from_s, last_s
                from_s = last_s
            last_s = change_s
        yield from_s, until_s

    def running(self, from_s: float, until_s: float) -> Ints:
        """The streams that send in this interval. Intervals must be asked for in order."""
        begun = max(self._begun, int(np.searchsorted(self.start_s, until_s - 1e-9)))
        streams = np.concatenate([self._running, np.arange(self._begun, begun)])
        running: Ints = streams[self.end_s[streams] > from_s + 1e-9]
        self._begun, self._running = begun, running
        return running

    def mean_rates(self, streams: Ints, from_s: float, until_s: float) -> Floats:
        """The packets a second that these streams send, on average over the interval."""
        sending_s = np.minimum(self.end_s[streams], until_s)
        sending_s -= np.maximum(self.start_s[streams], from_s)
        rates: Floats = self._per_s[streams] * sending_s.clip(0) / (until_s - from_s)
        return rates


def _bursts(world: World) -> Floats:
    sessions = world.sessions
    session, start_s, packets = sessions.bursts
    is_udp = ~sessions._is_tcp[session]
    session, start_s, packets = session[is_udp], start_s[is_udp], packets[is_udp]
    ends = sessions.source[session], sessions.destination[session]
    return np.array([*ends, start_s, sessions.interval_s[session], packets, 0 * packets], float)


def _transfers(world: World) -> Floats:
    rates, run_s = world.rates, world.scenario.run_s
    payload_bits = 8 * (rates.packet_bytes - IP_AND_UDP_BYTES)  # as iperf3 counts a rate
    timed: list[tuple[Transfer, float, bool]] = [
        (flow, payload_bits / rates.bps(flow.rate_mbps), False)
        for flow in world.flows
        if flow.protocol == "udp" and flow.rate_mbps
    ]
    timed += [(ping, ping.interval_s, True) for ping in world.scenario.traffic.pings]
    rows = []
    for transfer, interval_s, is_ping in timed:
        if transfer.start_s < run_s:
            ends = map(world.terminals.number, (transfer.source, transfer.destination))
            packets = np.ceil((transfer.end_s(run_s) - transfer.start_s) / interval_s - 1e-9)
            rows.append((*ends, transfer.start_s, interval_s, max(1, packets), is_ping))
    return np.array(rows, float).reshape(-1, 6).T
