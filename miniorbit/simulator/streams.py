"""Puts a scenario's sessions, flows and pings into one table, and takes the results out."""

import math
from collections import Counter
from collections.abc import Container, Sequence

import numpy as np

from miniorbit.measurements import (
    IP_AND_UDP_BYTES,
    REPLY_PATIENCE_S,
    BurstCounts,
    FlowResult,
    PingResult,
)
from miniorbit.routing.interface.table_rules import ICMP, UDP, connection_of
from miniorbit.scenario import model
from miniorbit.simulator._tcp.traffic import TcpTraffic
from miniorbit.simulator.state import HELD, NONE, STREAM, Records
from miniorbit.traffic.sessions import SESSION_PORT, source_ports
from miniorbit.world import World
from miniorbit.world._tcp import why_left_out

PING_BYTES = 84
IPERF_PORT = 5201


class Streams:
    """The table of all traffic that the loop sends, and the results read back from it.

    A stream is a series of equal packets at a fixed interval: a session's burst, a UDP flow, or a
    ping's requests. A ping's replies have a row of their own. So has each direction of a TCP
    connection, whose packets come when TCP sends them.
    """

    def __init__(self, world: World) -> None:
        self._world, self._tcp = world, TcpTraffic(world)
        traffic, plan = world.scenario.traffic, world.sessions
        self._flows = [flow for flow in world.flows if flow.start_s < world.scenario.run_s]
        self._pings = [ping for ping in traffic.pings if ping.start_s < world.scenario.run_s]
        first_flow = len(plan.bursts.session)
        first_ping = first_flow + len(self._flows)
        first_reply = first_ping + len(self._pings)
        table = self._new_rows(first_reply + len(self._pings))

        bursts, (session, start_s, packets) = table[:first_flow], plan.bursts
        bursts["source"], bursts["destination"] = plan.source[session], plan.destination[session]
        bursts["start"], bursts["packets"] = np.rint(start_s * 1e9), packets
        bursts["interval"] = np.rint(plan.interval_s[session] * 1e9)
        bursts["priority"] = plan.qos_class[session] - 1
        bursts["connection"] = connection_of(UDP, 0, SESSION_PORT) | source_ports(session) << 16
        for number, flow in enumerate(self._flows):
            self._fill_flow(table[first_flow + number], number, flow)
        self.rtts = np.zeros(0, np.int64)
        self._fill_pings(table[first_ping:first_reply], table[first_reply:], self._pings)
        qos_classes = table["priority"] + 1
        table["priority"] *= world.scenario.links.priority_queues

        order = np.lexsort((table["start"], table["packets"] == 0))
        rows = np.argsort(order)
        table["reply"][first_ping:first_reply] = rows[first_reply:]
        self.table: Records = table[order]
        self._qos_classes: list[int] = qos_classes[order].tolist()  # also without priority queues
        self._burst_rows = rows[:first_flow]
        self._flow_rows: list[int] = rows[first_flow:first_ping].tolist()
        self._ping_rows: list[int] = rows[first_ping:first_reply].tolist()
        self._received: list[tuple[float, list[int]]] = [(0, [0] * len(self._flows))]
        self.table = self._tcp.add_sessions(self.table, self._burst_rows)
        self._connect_flows(0)

    def _connect_flows(self, first: int) -> None:
        """Gives the TCP flows from this number on their connections."""
        flows = [
            (self._flow_rows[number], IPERF_PORT + number, flow)
            for number, flow in enumerate(self._flows[first:], first)
            if flow.protocol == "tcp" and not why_left_out(self._world.scenario, flow)
        ]
        self.table = self._tcp.add_flows(self.table, flows)
        data_rows = self.table["reply"][len(self._qos_classes) :].tolist()
        self._qos_classes += [self._qos_classes[row] for row in data_rows]  # the ACKs' streams

    def add(self, transfer: model.Flow | model.Ping) -> int:
        """Makes a longer table for a flow or ping that starts during the run. Returns its row.

        A stream's first packet starts the stream in the next row. An empty row prevents that here.
        """
        rows, row = self._new_rows(3), len(self.table) + 1
        if isinstance(transfer, model.Flow):
            self._fill_flow(rows[1], len(self._flows), transfer)
            self._flows.append(transfer)
            self._flow_rows.append(row)
            for _, counts in self._received:
                counts.append(0)
        else:
            self._fill_pings(rows[1:2], rows[2:], [transfer])
            rows["reply"][1] = row + 1
            self._pings.append(transfer)
            self._ping_rows.append(row)
        self._qos_classes += (rows["priority"] + 1).tolist()
        rows["priority"] *= self._world.scenario.links.priority_queues
        self.table = np.concatenate([self.table, rows])
        if isinstance(transfer, model.Flow):
            self._connect_flows(len(self._flows) - 1)
        return row

    def _new_rows(self, count: int) -> Records:
        rows = np.zeros(count, STREAM)
        rows["reply"] = rows["first_sample"] = rows["tcp"] = NONE
        rows["bytes"] = self._world.rates.packet_bytes
        return rows

    def _fill_flow(self, row: Records, number: int, flow: model.Flow) -> None:
        rates = self._world.rates
        row["connection"] = connection_of(UDP, IPERF_PORT + number, IPERF_PORT + number)
        if flow.protocol == "udp" and flow.rate_mbps:
            payload_bits = 8 * (rates.packet_bytes - IP_AND_UDP_BYTES)  # as iperf3 counts
            self._fill(row, flow, payload_bits / rates.bps(flow.rate_mbps))
        elif not why_left_out(self._world.scenario, flow):
            self._fill(row, flow, self._world.scenario.run_s)  # one packet, which opens TCP

    def _fill_pings(self, requests: Records, replies: Records, pings: list[model.Ping]) -> None:
        """Fills the pings' rows, and makes room for their round trips."""
        for row, ping in zip(requests, pings, strict=True):
            self._fill(row, ping, ping.interval_s)
        requests["bytes"], requests["connection"] = PING_BYTES, connection_of(ICMP)
        replies[:], counts = requests, requests["packets"]
        replies["source"], replies["destination"] = requests["destination"], requests["source"]
        replies["first_sample"] = len(self.rtts) + np.cumsum(counts) - counts
        replies["packets"] = 0
        self.rtts = np.concatenate([self.rtts, np.full(counts.sum(), NONE, np.int64)])

    def _fill(self, row: Records, transfer: model.Transfer, interval_s: float) -> None:
        number = self._world.terminals.number
        row["source"], row["destination"] = number(transfer.source), number(transfer.destination)
        row["start"], row["interval"] = round(transfer.start_s * 1e9), round(interval_s * 1e9)
        row["priority"] = transfer.qos_class - 1
        sending_s = transfer.end_s(self._world.scenario.run_s) - transfer.start_s
        row["packets"] = max(1, math.ceil(sending_s / interval_s - 1e-9))

    def sample(self, time_s: float) -> None:
        """Records how many packets each flow has received so far."""
        self._received.append((time_s, self._tcp.received(self.table, self._flow_rows).tolist()))

    def session_bytes(self) -> int:
        """The bytes that all sessions have delivered so far."""
        return int(self._tcp.received_bytes(self.table, self._burst_rows).sum())

    def flow_bytes(self) -> Counter[int]:
        """The bytes that flows have delivered so far, by destination."""
        total: Counter[int] = Counter()
        received = self._tcp.received_bytes(self.table, self._flow_rows).tolist()
        for row, count in zip(self._flow_rows, received, strict=True):
            total[int(self.table["destination"][row])] += count
        return total

    def bursts(self, in_flight: Records) -> BurstCounts:
        """The totals of each session burst. `in_flight` has a count for each row of the table."""
        rows = self.table[self._burst_rows]
        return BurstCounts(
            sent=rows["sent"],
            in_flight=in_flight[self._burst_rows],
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
        results = []
        for number, flow in enumerate(self._flows):
            results.append(result := FlowResult(flow.source, flow.destination, flow.protocol))
            if reason := why_left_out(self._world.scenario, flow):
                result.error = f"left out, as {reason}"
                continue
            index, stop_s = self._flow_rows[number], flow.end_s(end_s)
            if flow.protocol == "tcp":
                megabits = 8e-6 * self._tcp.segment_bytes
                self._tcp.fill_result(result, index, flow, end_s)
            else:
                megabits = 8e-6 * (self._world.rates.packet_bytes - IP_AND_UDP_BYTES)
                delivered = int(self.table["delivered"][index])
                result.datagrams = int(self.table["sent"][index] - in_flight[index])
                result.datagrams_lost = result.datagrams - delivered
                result.received_mbps = delivered * megabits / max(stop_s - flow.start_s, 1e-9)
                result._sending_s = stop_s - flow.start_s
            result.throughput = [
                (later_s, (later[number] - earlier[number]) * megabits / (later_s - earlier_s))
                for (earlier_s, earlier), (later_s, later) in zip(
                    self._received, self._received[1:], strict=False
                )
                if flow.start_s < later_s <= stop_s
            ]
        return results

    def pings(
        self,
        end_s: float,
        most: int | None = None,
        events: Records | None = None,
        numbers: Sequence[int] | None = None,
    ) -> list[PingResult]:
        """The result of each ping, or of its last `most` requests. `numbers` picks some pings.

        A recent request is left out if it, or its reply, is still under way among the loop's
        `events`. Without `events`, that is assumed of every recent request that has no reply.
        """
        results = []
        packets = None if events is None or not self._pings else events[events["kind"] <= HELD]
        for number in range(len(self._pings)) if numbers is None else numbers:
            ping, row = self._pings[number], self._ping_rows[number]
            first = self.table["first_sample"][self.table["reply"][row]]
            sent = int(self.table["sent"][row])
            skipped = 0 if most is None else max(0, sent - most)
            rtts = self.rtts[first + skipped : first + sent].tolist()
            under_way: Container[int] = range(sent)
            if packets is not None:
                own = np.isin(packets["stream"], (row, self.table["reply"][row]))
                under_way = set(packets["number"][own].tolist())
            samples = [
                (time_s, None if rtt == NONE else rtt / 1e6)
                for count, rtt in enumerate(rtts, skipped)
                if (time_s := ping.start_s + count * ping.interval_s) < end_s - REPLY_PATIENCE_S
                or rtt != NONE
                or count not in under_way
            ]
            results.append(PingResult(ping.source, ping.destination, 0, samples))
        return results
