"""What must hold in every run, whatever features its scenario combines.

Each check takes the `Evidence` of a run. It yields a `Verdict` for each packet, session or flow to
which it applies, and nothing where its precondition is not met.
"""

import math
from typing import NamedTuple

import numpy as np
from journeys import Journey, Journeys
from link_bounds import LinkBounds
from load import HEADER_BYTES, HOLD_S, Load
from reach import Reach
from timeline import TICK_S, backlog_bits, during, rows

ISL_PORTS = ("fore", "aft", "left", "right")
FLIGHT_S = 1  # the usual round trip is a quarter of this
RULES_S = 1  # after a stream's start or a change of its path, packets may wait for rules
MACHINE_MS = 25  # what real switches may add to a round trip


class Verdict(NamedTuple):
    holds: bool
    facts: str
    """What was expected and what happened, for the report of a breach."""


class Ping(NamedTuple):
    """One echo request. Its `rtt_ms` is None if it was lost."""

    pair: tuple
    sent_s: float
    rtt_ms: float | None
    series: object

    @property
    def span_s(self):
        return self.sent_s, self.sent_s + max(FLIGHT_S, (self.rtt_ms or 0) / 1000)

    def __str__(self):
        fate = "was lost" if self.rtt_ms is None else f"took {self.rtt_ms:.1f} ms"
        ends = f"from {self.series.source} to {self.series.destination}"
        return f"the ping {ends} at {self.sent_s:.2f} s {fate}"


class Evidence:
    """A run, and what its scenario and its tables say about the network during the run."""

    def __init__(self, run, orbits):
        self.run, self.scenario, self.summary = run, run.scenario, run.summary
        self.is_emulated = run.summary["engine"] == "emulate"
        self.links = LinkBounds(run)
        self.load = Load(run, self.links)
        self.reach = Reach(run, orbits)
        self.journeys = Journeys(run, orbits, self.links)
        self.number = {row["name"]: row["terminal"] for row in rows(run, "terminals")}
        self.gateways = {t["terminal"] for t in rows(run, "terminals") if t["kind"] == "gateway"}
        self.pings = [
            Ping(self.pair_of(row), row["time_s"], row["rtt_ms"], series)
            for row in rows(run, "pings")
            for series in [self.scenario.traffic.pings[row["ping"]]]
        ]
        self.sessions = [
            (row, (row["source"], row["destination"]), (row["start_s"], end_s + FLIGHT_S))
            for row, end_s in zip(rows(run, "sessions"), self.load.session_ends_s, strict=True)
        ]

    def pair_of(self, row):
        return self.number[row["source"]], self.number[row["destination"]]

    def links_of(self, pair):
        """The links that a pair's packets may cross, in either direction."""
        nodes = {*pair, *self.gateways}
        own = [link for (node, _), link in self.links.own.items() if node in nodes]
        return [*own, *self.links.isls.values()]

    def must_arrive(self, pair, from_s, until_s):
        """Whether a packet has a way that loses nothing, and time enough before the run ends."""
        span = during(from_s - HOLD_S, until_s)
        return (
            until_s <= self.scenario.run_s
            and self.reach.is_unbroken(pair, from_s, until_s)
            and not any(link.may_lose[span].any() for link in self.links_of(pair))
        )

    def round_trip(self, ping, from_s):
        """The bounds of a ping's two journeys, added up."""
        there = self.journeys.between(ping.pair, from_s, ping.span_s[1])
        back = self.journeys.between(ping.pair[::-1], from_s, ping.span_s[1])
        return Journey(*np.add(there, back))

    def is_routed(self, ping):
        """Whether the rules for a ping and for its reply are in place."""
        changes_s = self.journeys.new_rules_s(ping.pair)
        return self.reach.is_unbroken(ping.pair, *ping.span_s) and all(
            abs(ping.sent_s - at_s) > RULES_S for at_s in [ping.series.start_s, *changes_s]
        )

    def is_prompt(self, ping, lowest_class=3):
        """Judges whether an answered ping met no more than the queues of a light load."""
        trip = self.round_trip(ping, ping.sent_s - HOLD_S)
        most_ms = trip.most_ms + MACHINE_MS * self.is_emulated
        most_ms += self.load.most_queueing_ms(*ping.span_s, trip.links, lowest_class)
        return Verdict(ping.rtt_ms <= most_ms, f"{ping}, and the most is {most_ms:.1f} ms")

    def was_slowed(self, ping):
        """Whether a link change or a fade on the ping's way made the load heavy, and is over."""
        earlier, now = during(ping.sent_s - 4, ping.sent_s), during(*ping.span_s)
        return not self.load.is_light(ping.sent_s - 4, ping.sent_s) and any(
            link.least_mbps[earlier].min() < link.least_mbps[now].min()
            for link in self.links_of(ping.pair)
            if link.is_changed.any() or link.is_faded.any()
        )


def every_packet_is_accounted_for(seen):
    summary, tables = seen.summary, seen.run.tables
    sent, delivered, drops = summary["packets_sent"], summary["packets_delivered"], summary["drops"]
    ended = delivered + sum(drops.values()) + summary["packets_in_flight"]
    yield Verdict(summary["complete"], f"the run failed: {summary['error']}")
    yield Verdict(sent == ended, f"{sent} packets were sent, but {ended} are accounted for")
    timed = sum(tables["latency"]["packets"])
    yield Verdict(timed == delivered, f"{delivered} packets arrived, but {timed} have a latency")
    at_isls = sum(row["drops"] for row in rows(seen.run, "links") if row["port"] in ISL_PORTS)
    early = at_isls - drops["isl_buffer"]  # other kinds of link may have dropped early too
    yield Verdict(0 <= early <= drops["aqm"], f"the ISLs dropped {at_isls}, but {drops}")
    listed = sum(tables["queues"]["aqm_drops"]), sum(tables["queues"]["ecn_marks"])
    facts = f"queues.csv has {listed} early drops and marks, but {drops}"
    if not seen.scenario.warmup_s:  # the table keeps the warm-up's rows
        yield Verdict(listed == (drops["aqm"], summary["ecn_marks"]), facts)
    if not any(link.may_lose.any() for link in seen.links.all()):
        yield Verdict(not drops["random_loss"], f"no link has any loss, but {drops}")
    lost = sum(tables["sessions"]["lost"]) + sum(filter(None, tables["flows"]["datagrams_lost"]))
    unanswered = sum(ping.rtt_ms is None for ping in seen.pings)
    # iperf3's own packets are in no table, and the warm-up's losses are in no total.
    if not seen.is_emulated and not seen.scenario.warmup_s:
        yield Verdict(
            lost <= sum(drops.values()) and lost + unanswered <= sent - delivered,
            f"the tables show {lost} lost packets and {unanswered} lost pings, but {drops}",
        )


def every_ping_is_counted_unless_under_way(seen):
    run_s, under_way = seen.scenario.run_s, seen.summary["packets_in_flight"]
    if not seen.is_emulated:  # a real ping starts a little late, so its count is not known
        sent = sum(
            math.ceil((series.end_s(run_s) - series.start_s) / series.interval_s - 1e-9)
            for series in seen.scenario.traffic.pings
        )
        yield Verdict(
            sent - under_way <= len(seen.pings) <= sent,
            f"{len(seen.pings)} of {sent} pings are counted, with {under_way} packets under way",
        )


def no_packet_goes_round_a_loop(seen):
    if (loops := seen.summary["loops"]) is not None:  # the kernel back end cannot tell
        yield Verdict(not loops, f"{loops} packets crossed a link twice")


def lightly_loaded_and_reachable_means_delivered(seen):
    for ping in seen.pings:
        if seen.load.is_light(*ping.span_s) and seen.must_arrive(ping.pair, *ping.span_s):
            yield Verdict(ping.rtt_ms is not None, str(ping))
    for session, pair, span_s in seen.sessions:
        if seen.load.is_light(*span_s) and seen.must_arrive(pair, *span_s):
            yield Verdict(session["delivered"] == session["sent"], _fate(session))


def nothing_beats_light(seen):
    for ping in seen.pings:
        if ping.rtt_ms is not None:
            least_ms = seen.round_trip(ping, ping.sent_s).least_ms
            yield Verdict(ping.rtt_ms >= least_ms, f"{ping}, and the least is {least_ms:.1f} ms")
    for session, pair, (from_s, _) in seen.sessions:
        if session["delivered"]:
            least_ms = seen.journeys.between(pair, from_s, math.inf).least_ms
            facts = (
                f"{_fate(session)}, in {session['latency_ms']:.1f} ms; light takes {least_ms:.1f}"
            )
            yield Verdict(session["latency_ms"] >= least_ms, facts)


def a_lightly_loaded_path_has_no_queue(seen):
    for ping in _prompt_pings(seen):
        if not seen.was_slowed(ping):
            yield seen.is_prompt(ping)
    for session, pair, span_s in seen.sessions:
        if session["delivered"] and seen.load.is_light(*span_s):
            most_ms = seen.load.most_queueing_ms(
                *span_s, seen.journeys.between(pair, *span_s).links
            )
            facts = f"{_fate(session)}, after {session['queueing_ms']:.1f} ms in queues"
            yield Verdict(session["queueing_ms"] <= most_ms, f"{facts}; the most is {most_ms:.1f}")


def a_link_is_normal_again_soon_after_a_change(seen):
    for ping in _prompt_pings(seen):
        if seen.was_slowed(ping):
            yield seen.is_prompt(ping)


def class_1_never_waits_behind_a_lower_class(seen):
    for ping in seen.pings if seen.scenario.links.priority_queues else ():
        is_urgent = ping.series.qos_class == 1 and seen.load.is_light(*ping.span_s, lowest_class=1)
        if not is_urgent or seen.load.is_light(*ping.span_s):
            continue
        if ping.rtt_ms is None and seen.must_arrive(ping.pair, *ping.span_s):
            yield Verdict(False, str(ping))
        elif ping.rtt_ms is not None and seen.is_routed(ping):
            yield seen.is_prompt(ping, lowest_class=1)


def a_fade_never_raises_a_rate(seen):
    """By any time, a flow has received no more than its faded link can have sent."""
    load, settings = seen.load, [seen.scenario.links, *seen.scenario.link_changes]
    largest_buffer = max(table.buffer_packets or 0 for table in settings)
    for flow in rows(seen.run, "flows"):
        offered_bps = load.flows[flow["flow"]].bps
        for node, way in zip(seen.pair_of(flow), ("up", "down"), strict=True):
            link = seen.links.own.get((node, way))
            if node in seen.gateways or not link or flow["protocol"] != "udp":
                continue  # a gateway may have several antennas, and a PoP has none
            most_bps = link.most_mbps * load.bps_per_mbps
            if not (link.is_faded & (most_bps < offered_bps)).any():
                continue
            most_bits = np.cumsum(offered_bps) * TICK_S - backlog_bits(offered_bps, most_bps)
            steps = np.diff(most_bps, prepend=most_bps[0])
            # When a rate falls, the packet that is being sent finishes at the old rate.
            escaped = 2 + np.cumsum(steps < 0)
            # So does a sender's backlog at the shared uplink. And a receiver's backlog is released
            # at once when its own link loses its rate.
            escaped += largest_buffer * np.cumsum(steps < 0 if way == "up" else steps > 0)
            most_bits += load.packet_bits * escaped
            most_bits *= 1 - 8 * HEADER_BYTES / load.packet_bits
            for time_s, bits in _received(seen.run, flow["flow"]):
                most = most_bits[during(0, time_s)][-1]
                facts = f"by {time_s:g} s, flow {flow['flow']} got {bits:,.0f} bits"
                yield Verdict(bits <= 1.001 * most, f"{facts}, and the most is {most:,.0f}")


def nothing_leaves_a_dish_in_an_outage(seen):
    for slot in rows(seen.run, "reconfigurations"):
        until_s = slot["time_s"] + (slot["outage_ms"] or 0) / 1000
        for ping in seen.pings:
            if ping.pair[0] == slot["terminal"] and slot["time_s"] < ping.sent_s < until_s - 0.002:
                least_ms = 1000 * (until_s - ping.sent_s)
                if ping.rtt_ms is not None:
                    least_ms += seen.round_trip(ping, ping.sent_s).least_ms
                facts = f"{ping}, although its dish was out until {until_s:.2f} s"
                yield Verdict(ping.rtt_ms is None or ping.rtt_ms >= least_ms, facts)


def _prompt_pings(seen):
    """The answered pings that had no reason to wait."""
    return (
        ping
        for ping in seen.pings
        if ping.rtt_ms is not None and seen.load.is_light(*ping.span_s) and seen.is_routed(ping)
    )


def _received(run, flow):
    """The time of each sample of a flow's throughput, and the bits that had arrived by then."""
    samples = [(r["time_s"], r["mbps"]) for r in rows(run, "throughput") if r["flow"] == flow]
    if len(samples) < 2:
        return []
    times_s, mbps = np.array(samples).T
    lengths_s = np.diff(times_s, prepend=2 * times_s[0] - times_s[1])
    return zip(times_s, np.cumsum(1e6 * mbps * lengths_s), strict=True)


def _fate(session):
    return f"session {session['session']} delivered {session['delivered']} of {session['sent']}"


CHECKS = (
    every_packet_is_accounted_for,
    every_ping_is_counted_unless_under_way,
    no_packet_goes_round_a_loop,
    lightly_loaded_and_reachable_means_delivered,
    nothing_beats_light,
    a_lightly_loaded_path_has_no_queue,
    a_link_is_normal_again_soon_after_a_change,
    class_1_never_waits_behind_a_lower_class,
    a_fade_never_raises_a_rate,
    nothing_leaves_a_dish_in_an_outage,
)
