"""Makes connections of a scenario's TCP flows and sessions, and reads their results.

Each connection has two rows in the table of streams: one for its data, whose first packet opens the
connection, and one for its acknowledgements.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.errors import caution
from miniorbit.measurements import FlowResult
from miniorbit.routing.interface.table_rules import TCP, connection_of
from miniorbit.scenario.load import complaint
from miniorbit.scenario.model import ETHERNET_MTU_BYTES, Flow
from miniorbit.simulator._tcp.records import (
    CLOSED,
    CONNECTING,
    CONNECTION,
    ENDLESS,
    MS,
    SECOND,
)
from miniorbit.simulator._tcp.stack import Stack
from miniorbit.simulator.state import NONE, Records
from miniorbit.traffic.sessions import SESSION_PORT, source_ports
from miniorbit.world import World
from miniorbit.world._queues import Queues
from miniorbit.world._tcp import SIMULATED_ALGORITHMS, TcpBursts, algorithm_of, socket_buffer_bytes

HEADER_BYTES = 52  # IP, and TCP with timestamps
GIGABIT_GAP_NS = 12_000  # the emulator's hosts send a burst at the rate of a gigabit port
FIRST_CLIENT_PORT = 32768
SHORTEST_SAMPLE_NS, MOST_SAMPLES = 200 * MS, 2000  # as in the emulator
LATE_CONNECTION_S = 8  # as in the emulator, a flow that connects later than this has an error
CallAt = Callable[..., None]
"""`Timeline.at`."""


def check_tcp(world: World) -> None:
    """Raises InputError if the simulator cannot run the sessions, and warns if TCP is off."""
    traffic = world.scenario.traffic
    if world.sessions._is_tcp.any() and traffic.congestion_control not in SIMULATED_ALGORITHMS:
        cause = f"must be {' or '.join(SIMULATED_ALGORITHMS)} for TCP sessions"
        raise complaint(world.scenario, ("traffic", "congestion_control"), cause)
    if not traffic.simulate_tcp and any(flow.protocol == "tcp" for flow in world.flows):
        caution(
            "traffic.simulate_tcp is false, as it is for runs that were stored before the "
            "simulator had TCP; set it to true to send the TCP flows"
        )


@dataclass
class _Watched:
    """A flow's connection, and the rows of tcp.csv so far."""

    number: int
    end_ns: int
    every_ns: int
    samples: list[tuple[float, int, float, int]] = field(default_factory=list)
    retransmits: int = 0


class TcpTraffic:
    """A simulation's TCP connections.

    Where the scenario's packets are larger than Ethernet's, all of TCP's sizes grow in proportion.
    Its timing is then that of the emulator, which shrinks the packets and the rates instead.
    """

    def __init__(self, world: World) -> None:
        self._world, self.stack = world, Stack()
        self._packet_bytes = max(world.rates.packet_bytes, ETHERNET_MTU_BYTES)
        self._header_bytes = round(HEADER_BYTES * self._packet_bytes / ETHERNET_MTU_BYTES)
        self.segment_bytes = self._packet_bytes - self._header_bytes
        self._bursts = np.flatnonzero(world.sessions._is_tcp[world.sessions.bursts.session])
        self._flows: dict[int, _Watched] = {}  # by the row of their data's stream
        self._call_at: CallAt | None = None

    def _new_connections(self, count: int) -> Records:
        world, new = self._world, np.zeros(count, CONNECTION)
        new["data_bytes"] = new["last_bytes"] = self._packet_bytes
        new["ack_bytes"], new["uses_ecn"] = self._header_bytes, Queues(world).uses_ecn
        new["is_cubic"] = world.scenario.traffic.congestion_control == "cubic"
        buffer_bytes = socket_buffer_bytes(world, self._packet_bytes / ETHERNET_MTU_BYTES)
        new["receive_window"] = buffer_bytes // 2 // (ETHERNET_MTU_BYTES - HEADER_BYTES)
        # A host must be faster than its uplink, or no queue could form there.
        uplink_ns = 8 * SECOND * self._packet_bytes / world.rates.uplink_bps
        new["port_gap"] = max(min(GIGABIT_GAP_NS, uplink_ns / 2), 1)
        new["segments"] = new["write_for"] = new["close_at"] = ENDLESS
        return new

    def _join(self, table: Records, rows: Ints, new: Records, ports: tuple[Ints, Ints]) -> Records:
        """Gives these rows their connections. Returns the table with the rows for the way back."""
        source, destination = ports
        table["tcp"][rows] = len(self.stack.connections) + np.arange(len(rows))
        table["packets"][rows], table["reply"][rows] = 1, len(table) + np.arange(len(rows))
        table["connection"][rows] = connection_of(TCP) | source << 16 | destination
        back = table[rows]
        back["source"], back["destination"] = table["destination"][rows], table["source"][rows]
        back["connection"] = connection_of(TCP) | destination << 16 | source
        back["packets"], back["reply"] = 0, rows
        new["data_stream"], new["ack_stream"] = rows, table["reply"][rows]
        self.stack.add(new)
        return np.concatenate([table, back])

    def add_sessions(self, table: Records, burst_rows: Ints) -> Records:
        """Makes a connection of each burst of a TCP session. Returns the longer table."""
        if not len(self._bursts):
            return table
        plan, rows = self._world.sessions, burst_rows[self._bursts]
        session, new = plan.bursts.session[self._bursts], self._new_connections(len(rows))
        if self._world.scenario.traffic.session_bytes:
            size = plan._tcp_bytes[session].astype(np.int64)
            new["segments"] = -(-size // self.segment_bytes)
            new["last_bytes"] = (size - 1) % self.segment_bytes + 1 + self._header_bytes
        else:
            larger = self._packet_bytes / self._world.rates.packet_bytes
            new["write_every"] = np.rint(table["interval"][rows] * larger)
            new["write_for"] = table["packets"][rows] * table["interval"][rows] - 1
        return self._join(table, rows, new, (source_ports(session), np.array(SESSION_PORT)))

    def add_flows(self, table: Records, flows: list[tuple[int, int, Flow]]) -> Records:
        """Makes a connection of each row, server's port and flow. Returns the longer table."""
        if not flows:
            return table
        scenario, new = self._world.scenario, self._new_connections(len(flows))
        for number, (tcp, (row, _, flow)) in enumerate(zip(new, flows, strict=True)):
            end_ns = round(flow.end_s(scenario.run_s) * SECOND)
            tcp["is_cubic"] = algorithm_of(scenario, flow) == "cubic"
            tcp["close_at"], tcp["redials"] = end_ns, True
            if flow.rate_mbps:  # iperf3 counts only the data
                bps = self._world.rates.bps(flow.rate_mbps)
                tcp["write_every"] = min(round(8 * SECOND * self.segment_bytes / bps), end_ns)
            every_ns = max(SHORTEST_SAMPLE_NS, (end_ns - int(table["start"][row])) // MOST_SAMPLES)
            self._flows[row] = _Watched(len(self.stack.connections) + number, end_ns, every_ns)
            self._sample_later(self._flows[row], int(table["start"][row]))
        rows, ports = np.array([entry[:2] for entry in flows]).T
        return self._join(table, rows, new, (FIRST_CLIENT_PORT + ports, ports))

    def start_sampling(self, table: Records, call_at: CallAt) -> None:
        """Has the state of each flow's sender recorded from now on, also of flows added later."""
        self._call_at = call_at
        for row, watched in self._flows.items():
            self._sample_later(watched, int(table["start"][row]))

    def _sample_later(self, watched: _Watched, now_ns: int) -> None:
        if self._call_at and now_ns < watched.end_ns:
            due_ns = min(now_ns + watched.every_ns, watched.end_ns)
            self._call_at(due_ns, self._sample, watched, due_ns)

    def _sample(self, watched: _Watched, now_ns: int) -> None:
        tcp = self.stack.connections[watched.number]
        if tcp["srtt"]:
            before, watched.retransmits = watched.retransmits, int(tcp["retransmits"])
            state = int(tcp["cwnd"]) * self.segment_bytes, round(int(tcp["srtt"]) / MS, 3)
            watched.samples.append((now_ns / SECOND, *state, watched.retransmits - before))
        self._sample_later(watched, now_ns)

    def received(self, table: Records, rows: Ints | list[int]) -> Ints:
        """The packets that these streams have delivered. TCP's count once, and only in order."""
        packets: Ints = table["delivered"][rows]
        numbers = table["tcp"][rows]
        packets[numbers != NONE] = self.stack.connections["expected"][numbers[numbers != NONE]]
        return packets

    def received_bytes(self, table: Records, rows: Ints | list[int]) -> Ints:
        """The same in bytes, with the headers. A last segment counts as a full one."""
        sizes = np.where(table["tcp"][rows] == NONE, table["bytes"][rows], self._packet_bytes)
        total: Ints = self.received(table, rows) * sizes
        return total

    def fill_result(self, result: FlowResult, row: int, flow: Flow, end_s: float) -> None:
        """Writes a flow's figures, but for its throughput over time."""
        watched = self._flows[row]
        tcp = self.stack.connections[watched.number]
        if tcp["phase"] == CONNECTING:
            result.error = "could not connect" if flow.start_s < end_s else None
            return
        if tcp["phase"] == CLOSED:
            result.error = "the connection timed out"
        elif (connected_s := tcp["established_at"] / SECOND) > flow.start_s + LATE_CONNECTION_S:
            result.error = f"could connect only at {connected_s:.0f} s"
        # As iperf3 does, count from when the data begins. No rate rests on less than a round trip.
        receiving_ns = round(flow.end_s(end_s) * SECOND) - int(tcp["first_arrival_at"])
        result._sending_s = max(receiving_ns, int(tcp["min_rtt"]), 1) / SECOND
        result.received_mbps = 8e-6 * self.segment_bytes * int(tcp["expected"]) / result._sending_s
        result.congestion_control = algorithm_of(self._world.scenario, flow)
        result.retransmits, result.tcp_samples = int(tcp["retransmits"]), watched.samples

    def bursts(self, end_s: float) -> TcpBursts | None:
        """The results of the sessions, or None if none of them is TCP."""
        if not len(self._bursts):
            return None
        tcp = self.stack.connections[: len(self._bursts)]
        count = len(self._world.sessions.bursts.session)
        has_all = tcp["expected"] == tcp["segments"]
        has_stopped = end_s * SECOND - tcp["established_at"] > tcp["write_for"]
        is_done = has_all | has_stopped & (tcp["expected"] == tcp["next"]) & (tcp["next"] > 0)
        received, retransmits = np.zeros((2, count), np.int64)
        results = TcpBursts(received, retransmits, np.full(count, math.nan))
        unfilled = has_all * (tcp["data_bytes"] - tcp["last_bytes"])
        results.received_bytes[self._bursts] = tcp["expected"] * self.segment_bytes - unfilled
        results.retransmits[self._bursts] = tcp["retransmits"]
        results.finished_s[self._bursts[is_done]] = tcp["last_progress_at"][is_done] / SECOND
        return results
