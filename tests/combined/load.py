"""The traffic that a run offered over time, and when that was light."""

import math
from typing import NamedTuple

import numpy as np
from timeline import backlog_bits, constant, during, rows

PING_BYTES, HEADER_BYTES, ETHERNET_BYTES = 84, 28, 1500
LIGHT_SHARE = 0.5
HOLD_S = 0.5
"""Packets may be held this long, as by a wait for a rule, and then go on in one burst."""
IPERF_CONNECTS_S = 2
GREEDY_BPS = 1e9  # TCP may fill any link


class Stream(NamedTuple):
    """A flow, a session, or one direction of a series of pings."""

    qos_class: int
    packet_bits: int
    bps: np.ndarray
    """The most that the stream offers at each tick."""


class Load:
    """Compares all the traffic together with the slowest link of all, which errs towards "heavy".

    The methods take `lowest_class`, and then ignore the traffic of less urgent classes.
    """

    def __init__(self, run, links):
        scenario, self._links = run.scenario, links.all()
        scale, size = scenario.links.rate_scale or 1, scenario.links.packet_bytes
        self.packet_bits = 8 * max(min(size, ETHERNET_BYTES), round(size * min(scale, 1)))
        self.bps_per_mbps = 1e6 * scale
        self.streams, self.flows = [], []
        for ping in scenario.traffic.pings:
            bps, until_s = 8 * PING_BYTES / ping.interval_s, ping.end_s(math.inf)
            for _ in ("requests", "replies"):
                self._add(ping.qos_class, 8 * PING_BYTES, bps, ping.start_s, until_s + HOLD_S)
        self._add_flows(scenario, is_emulated=run.summary["engine"] == "emulate")
        self._add_sessions(run)
        self.slowest_bps = self.bps_per_mbps * np.min([k.least_mbps for k in self._links], axis=0)
        self._cache = {}

    def _add(self, qos_class, packet_bits, bps, from_s, until_s):
        self.streams.append(Stream(qos_class, packet_bits, constant(0)))
        self.streams[-1].bps[during(from_s, until_s)] = bps
        return self.streams[-1]

    def _add_flows(self, scenario, is_emulated):
        with_headers = self.packet_bits / (self.packet_bits - 8 * HEADER_BYTES)
        for flow in scenario.traffic.flows:
            if flow.protocol == "udp":
                bps = flow.rate_mbps * self.bps_per_mbps * with_headers
            else:
                bps = GREEDY_BPS if is_emulated or scenario.traffic.simulate_tcp else 0
            until_s = flow.end_s(math.inf) + IPERF_CONNECTS_S * is_emulated
            self.flows.append(
                self._add(flow.qos_class, self.packet_bits, bps, flow.start_s, until_s)
            )

    def _add_sessions(self, run):
        traffic, self.session_ends_s = run.scenario.traffic, []
        listed = {demand.start_s: demand for demand in run.scenario.demands()}
        for session in rows(run, "sessions"):
            demand, start_s = listed.get(session["start_s"]), session["start_s"]
            bps = (demand.rate_mbps if demand else traffic.session_mbps) * self.bps_per_mbps
            if session.get("protocol") == "tcp":
                bps, until_s = GREEDY_BPS, math.inf
            elif demand:
                until_s = start_s + demand.duration_s
            else:
                until_s = start_s + session["sent"] * self.packet_bits / bps
                spans_run = start_s < run.scenario.warmup_s and not session["in_warmup"]
                until_s = math.inf if traffic.off_s or spans_run else until_s
            self.session_ends_s.append(min(until_s, run.scenario.run_s))
            self._add(session["qos_class"], self.packet_bits, bps, start_s, until_s)

    def _of(self, lowest_class):
        if lowest_class not in self._cache:
            streams = [stream for stream in self.streams if stream.qos_class <= lowest_class]
            bps = sum((stream.bps for stream in streams), constant(0))
            round_bits = sum((s.packet_bits * (s.bps > 0) for s in streams), constant(0))
            is_out = np.any([link.is_out for link in self._links], axis=0)
            buffer_packets = np.min([link.buffer_packets for link in self._links], axis=0)
            is_light = backlog_bits(bps, LIGHT_SHARE * self.slowest_bps * ~is_out) < 1
            is_light &= round_bits + bps * HOLD_S <= (buffer_packets - 1) * self.packet_bits
            is_light &= self.packet_bits / self.slowest_bps < HOLD_S / 10
            self._cache[lowest_class] = bps, round_bits, is_light & ~is_out
        return self._cache[lowest_class]

    def is_light(self, from_s, until_s, lowest_class=3):
        """Whether no queue can have built up, and every buffer has room for a burst."""
        return self._of(lowest_class)[2][during(from_s - HOLD_S, until_s)].all()

    def most_queueing_ms(self, from_s, until_s, links, lowest_class=3):
        """The longest wait on a lightly loaded path of so many links.

        At each link a packet may find one packet being sent, and one packet of each stream waiting.
        Once on its way, the packet may also be the last of a burst.
        """
        span, (bps, round_bits, _) = during(from_s - HOLD_S, until_s), self._of(lowest_class)
        bits = links * (self.packet_bits + round_bits[span].max()) + bps[span].max() * HOLD_S
        return 1000 * bits / self.slowest_bps[span].min()
