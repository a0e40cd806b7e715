"""Puts a scenario's sessions, UDP flows and pings into one table, and takes the results out."""

import math

import numpy as np

from miniorbit.measurements import (
    IP_AND_UDP_BYTES,
    REPLY_PATIENCE_S,
    BurstCounts,
    FlowResult,
    PingResult,
)
from miniorbit.routing.table_rules import ICMP, UDP, connection_of
from miniorbit.scenario import model
from miniorbit.simulator.state import NONE, STREAM, Records
from miniorbit.traffic.sessions import SESSION_PORT, source_ports
from miniorbit.world import World

PING_BYTES = 84
IPERF_PORT = 5201


class Streams:
    """The table of all traffic that the loop sends, and the results read back from it.

    A stream is a series of equal packets at a fixed interval: a session's burst, a UDP flow, or a
    ping's requests. A ping's replies have a row of their own.
    """

    def __init__(self, world: World) -> None:
        self._world = world
        traffic, plan, rates = world.scenario.traffic, world.sessions, world.rates
        self._flows = [flow for flow in world.flows if flow.start_s < world.scenario.run_s]
        self._pings = [ping for ping in traffic.pings if ping.start_s < world.scenario.run_s]
        self._first_flow = len(plan.bursts.session)
        self._first_ping = self._first_flow + len(self._flows)
        self._first_reply = self._first_ping + len(self._pings)
        table = np.zeros(self._first_reply + len(self._pings), STREAM)
        table["reply"] = table["first_sample"] = NONE
        table["bytes"] = rates.packet_bytes

        bursts, (session, start_s, packets) = table[: self._first_flow], plan.bursts
        bursts["source"], bursts["destination"] = plan.source[session], plan.destination[session]
        bursts["start"], bursts["packets"] = np.rint(start_s * 1e9), packets
        bursts["interval"] = np.rint(plan.interval_s[session] * 1e9)
        bursts["priority"] = plan.qos_class[session] - 1
        bursts["connection"] = connection_of(UDP, 0, SESSION_PORT) | source_ports(session) << 16
        for number, flow in enumerate(self._flows):
            row = table[self._first_flow + number]
            row["connection"] = connection_of(UDP, IPERF_PORT + number, IPERF_PORT + number)
            if flow.protocol == "udp" and flow.rate_mbps:
                payload_bits = 8 * (rates.packet_bytes - IP_AND_UDP_BYTES)  # as iperf3 counts
                self._fill(row, flow, payload_bits / rates.bps(flow.rate_mbps))
        requests, replies = table[self._first_ping : self._first_reply], table[self._first_reply :]
        for row, ping in zip(requests, self._pings, strict=True):
            self._fill(row, ping, ping.interval_s)
        requests["bytes"], requests["connection"] = PING_BYTES, connection_of(ICMP)
        replies[:] = requests
        replies["source"], replies["destination"] = requests["destination"], requests["source"]
        replies["first_sample"] = np.cumsum(requests["packets"]) - requests["packets"]
        replies["packets"] = 0

        table["priority"] *= world.scenario.links.priority_queues

        order = np.lexsort((table["start"], table["packets"] == 0))
        self._row = np.argsort(order)
        requests["reply"] = self._row[self._first_reply :]
        self.table: Records = table[order]
        self.rtts = np.full(requests["packets"].sum(), NONE, np.int64)
        self._received: list[tuple[float, list[int]]] = [(0, [0] * len(self._flows))]

    def _fill(self, row: Records, transfer: model.Transfer, interval_s: float) -> None:
        number = self._world.terminals.number
        row["source"], row["destination"] = number(transfer.source), number(transfer.destination)
        row["start"], row["interval"] = round(transfer.start_s * 1e9), round(interval_s * 1e9)
        row["priority"] = transfer.qos_class - 1
        sending_s = transfer.end_s(self._world.scenario.run_s) - transfer.start_s
        row["packets"] = max(1, math.ceil(sending_s / interval_s - 1e-9))

    def sample(self, time_s: float) -> None:
        """Records how many packets each flow has received so far."""
        rows = self._row[self._first_flow : self._first_ping]
        self._received.append((time_s, self.table["delivered"][rows].tolist()))

    def bursts(self, in_flight: Records) -> BurstCounts:
        """The totals of each session burst. `in_flight` has a count for each row of the table."""
        rows = self.table[self._row[: self._first_flow]]
        return BurstCounts(
            sent=rows["sent"],
            in_flight=in_flight[self._row[: self._first_flow]],
            delivered=rows["delivered"],
            latency_ms=rows["latency"] / 1e6,
            propagation_ms=rows["propagation"] / 1e6,
            transmission_ms=rows["transmission"] / 1e6,
            queueing_ms=rows["queueing"] / 1e6,
            hops=rows["hops"],
            last_sent_s=rows["last_born"] / 1e9,
        )

    def flows(self, in_flight: Records, end_s: float) -> list[FlowResult]:
        """The result of each flow. `in_flight` has a count for each row of the table."""
        results, megabits = [], 8e-6 * (self._world.rates.packet_bytes - IP_AND_UDP_BYTES)
        for number, flow in enumerate(self._flows):
            results.append(result := FlowResult(flow.source, flow.destination, flow.protocol))
            if flow.protocol != "udp":
                result.error = "left out, as the simulator has no TCP"
                continue
            index = self._row[self._first_flow + number]
            delivered, stop_s = int(self.table["delivered"][index]), flow.end_s(end_s)
            result.datagrams = int(self.table["sent"][index] - in_flight[index])
            result.datagrams_lost = result.datagrams - delivered
            result.received_mbps = delivered * megabits / max(stop_s - flow.start_s, 1e-9)
            result.throughput = [
                (later_s, (later[number] - earlier[number]) * megabits / (later_s - earlier_s))
                for (earlier_s, earlier), (later_s, later) in zip(
                    self._received, self._received[1:], strict=False
                )
                if flow.start_s < later_s <= stop_s
            ]
        return results

    def pings(self, end_s: float) -> list[PingResult]:
        """The result of each ping. A request whose reply may still be under way is left out."""
        results = []
        for number, ping in enumerate(self._pings):
            first = self.table["first_sample"][self._row[self._first_reply + number]]
            sent = self.table["sent"][self._row[self._first_ping + number]]
            samples = [
                (time_s, None if rtt == NONE else rtt / 1e6)
                for count, rtt in enumerate(self.rtts[first : first + sent].tolist())
                if (time_s := ping.start_s + count * ping.interval_s) < end_s - REPLY_PATIENCE_S
                or rtt != NONE
            ]
            results.append(PingResult(ping.source, ping.destination, 0, samples))
        return results
