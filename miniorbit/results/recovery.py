"""Works out how long the network took to recover from each failure."""

import bisect
import itertools
import math
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.measurements import FlowResult, Measurements, PathChange, PingResult
from miniorbit.results._tcp_sessions import session_ends_s
from miniorbit.results._timeline import outages, sendings
from miniorbit.space.constellation import NOBODY
from miniorbit.world import World
from miniorbit.world.failures import Outage

Pair = tuple[int, int]
"""A flow: its source terminal and its destination terminal."""
SETTLING_S = 5  # after a failure or a repair, routing may take this long to catch up


class _Arrivals(NamedTuple):
    """What is known of the packets that arrived, by flow."""

    last_s: dict[Pair, float]
    """Roughly when the last of them was sent."""
    spans_s: dict[Pair, list[tuple[float, float]]]
    """Spans of time in each of which a packet arrived, in order. Sessions have none."""
    pings_s: dict[Pair, list[float]]
    """When each ping that was answered was sent."""


class Recovery(NamedTuple):
    """One failure and the recovery from it: a row of failures.csv."""

    kind: str
    subject: str
    from_s: float
    until_s: float | None
    flows_hit: int | None
    flows_unrecovered: int | None
    """The flows that were hit, and delivered no further packet before they or the run ended."""
    recover_s: float | None
    """The time until the last flow that recovered sent a packet that arrived.

    For a controller's failure, this is the time until a new controller had taken over.
    """


def recoveries(world: World, measured: Measurements) -> list[Recovery]:
    """Return a row for each failure that began during the run, in order of time."""
    return _recoveries(world, measured)[0]


def _recoveries(
    world: World, measured: Measurements, from_s: float = 0
) -> tuple[list[Recovery], set[Pair]]:
    """Return the rows of `recoveries` from this time on, and the flows that never recovered."""
    unrecovered: set[Pair] = set()
    history: dict[tuple[int, int], list[PathChange]] = {}
    begun = [outage for outage in _begun_outages(world, measured) if outage.from_s >= from_s]
    for change in sorted(measured.paths) if begun else ():
        history.setdefault(change[1:3], []).append(change)
    spans = _spans(world, measured)
    arrivals = _Arrivals({}, {}, {})
    if begun:
        arrivals = _Arrivals(
            _last_arrivals(world, measured),
            _arrival_spans(world, measured),
            _answered_pings(world, measured),
        )
    rows = [
        Recovery("controller", str(cluster), lost_s, resumed_s, None, None, resumed_s - lost_s)
        for cluster, lost_s, resumed_s in measured.takeovers
        if lost_s >= from_s or not from_s
    ]
    for outage in begun:
        subject = "-".join(map(str, outage.subject))
        if outage.kind == "host":
            subject = world.terminals.names[outage.subject[0]]
        until_s = None if math.isinf(outage.until_s) else outage.until_s
        head = outage.kind, subject, outage.from_s, until_s
        if outage.kind != "controller":
            waits_s = _waits_s(world, measured, outage, history, spans, arrivals)
            unrecovered |= {pair for pair, wait_s in waits_s.items() if wait_s == math.inf}
            hit = list(waits_s.values())
            longest = max(filter(math.isfinite, hit), default=None)
            rows.append(Recovery(*head, len(hit), hit.count(math.inf), longest))
        elif not any(
            c == outage.subject[0] and at >= outage.from_s for c, _, at in measured.takeovers
        ):
            rows.append(Recovery(*head, None, None, None))
    return sorted(rows, key=lambda row: row.from_s), unrecovered


def _begun_outages(world: World, measured: Measurements) -> list[Outage]:
    """Return the outages that began during the run, by the scenario or by hand."""
    every = outages(world.outages, measured._actions, measured.engine)
    return [outage for outage in every if outage.from_s < measured.duration_s]


def lost_after_healing(world: World, measured: Measurements) -> int | None:
    """Count the packets that routing dropped from SETTLING_S after the last failure had healed.

    Returns None if there is no sample that late, as when a failure lasts to the end of the run.
    Also returns None if some traffic's ends were still on different islands, since routing is not
    to blame for its losses.
    """
    ends_s = [outage.until_s for outage in _begun_outages(world, measured)]
    ends_s += [takeover.resumed_s for takeover in measured.takeovers]
    settled_s = max(ends_s, default=0) + SETTLING_S
    if measured._islands and measured._islands["last_s"] > settled_s:
        return None
    counts = [count for time_s, count in measured.unrouted if time_s >= settled_s]
    return counts[-1] - counts[0] if counts else None


def _waits_s(
    world: World,
    measured: Measurements,
    outage: Outage,
    history: dict[Pair, list[PathChange]],
    spans: Floats,
    arrivals: _Arrivals,
) -> dict[Pair, float]:
    """Return the downtime of each flow that the outage hit: infinite if it never recovered."""
    stranded = {  # terminals that the failure left with no satellite
        change.terminal
        for change in measured.handovers[_handovers_at(measured, outage.from_s)]
        if outage.kind == "satellite" and (change.old, change.new) == (outage.subject[0], NOBODY)
    }
    ends, start_s, end_s = spans[:, :2].astype(np.int64), spans[:, 2], spans[:, 3]
    running = {
        (a, b) for a, b in ends[(start_s < outage.from_s) & (outage.from_s < end_s)].tolist()
    }
    if outage.kind == "host":  # there is no way round a host's only link
        down_s = outage.until_s - outage.from_s
        return {
            pair: down_s if arrivals.last_s.get(pair, -math.inf) >= outage.until_s else math.inf
            for pair in running
            if outage.subject[0] in pair
        }
    flight_s = world.ephemeris.crossing_s
    waits = {p: _wait_s(p, history.get(p, []), outage, flight_s, arrivals) for p in running}
    # A flow that begins later is hit too, if a stranded terminal is unreachable after the repair.
    later = np.isin(ends, list(stranded)).any(axis=1) & (end_s > outage.until_s + SETTLING_S)
    for pair in {(a, b) for a, b in ends[later].tolist()} - running:
        waits[pair] = math.inf if arrivals.last_s.get(pair, -math.inf) < outage.until_s else None
    return {pair: wait_s for pair, wait_s in waits.items() if wait_s is not None}


def _handovers_at(measured: Measurements, time_s: float) -> slice:
    """Return the slice of `measured.handovers` that happened at this instant."""
    first, last = (
        bisect.bisect(measured.handovers, at_s, key=lambda change: change.time_s)
        for at_s in (time_s - 1e-6, time_s + 1e-6)
    )
    return slice(first, last)


def _spans(world: World, measured: Measurements) -> Floats:
    """Return a row for each session, flow and ping: source, destination, start and end."""
    plan = world.sessions
    transfers = [
        (*pair, sending.start_s, sending.end_s)
        for sending in sendings(world, measured._actions, measured.engine)
        for pair in sending.directions
    ]
    ends_s = session_ends_s(world, measured)
    sessions = np.column_stack([plan.source, plan.destination, plan.start_s, ends_s])
    return np.concatenate([sessions, np.reshape(transfers, (-1, 4))])


def _pairs(world: World, transfer: FlowResult | PingResult) -> list[Pair]:
    """Return the directions in which a transfer sends: one for UDP, both for TCP and pings."""
    near, far = map(world.terminals.number, (transfer.source, transfer.destination))
    one_way = getattr(transfer, "protocol", None) == "udp"
    return [(near, far)] if one_way else [(near, far), (far, near)]


def _last_arrivals(world: World, measured: Measurements) -> dict[Pair, float]:
    """Return roughly when each pair sent its last packet that is known to have arrived."""
    plan, bursts = world.sessions, measured.bursts
    known = [((change.source, change.destination), change.time_s) for change in measured.paths]
    if bursts.last_sent_s is not None:
        session = plan.bursts.session[arrived := bursts.delivered > 0]
        pairs = zip(plan.source[session].tolist(), plan.destination[session].tolist(), strict=True)
        known += zip(pairs, bursts.last_sent_s[arrived].tolist(), strict=True)
    for ping in measured.pings:
        answered_s = max((at_s for at_s, rtt in ping.samples if rtt is not None), default=-math.inf)
        known += [(pair, answered_s) for pair in _pairs(world, ping)]
    for flow in measured.flows:
        received_s = max((at_s for at_s, mbps in flow.throughput if mbps), default=-math.inf)
        known += [(pair, received_s) for pair in _pairs(world, flow)]
    return dict(sorted(known, key=lambda item: item[1]))


def _arrival_spans(world: World, measured: Measurements) -> dict[Pair, list[tuple[float, float]]]:
    """Return the spans of the answered pings, and of the flows' samples that are not empty."""
    spans: dict[Pair, list[tuple[float, float]]] = {}
    for ping in measured.pings:
        answered = [(at_s, at_s + rtt / 1000) for at_s, rtt in ping.samples if rtt is not None]
        for pair in _pairs(world, ping):
            spans.setdefault(pair, []).extend(answered)
    for flow in measured.flows:
        samples = itertools.pairwise(flow.throughput)
        received = [(from_s, until_s) for (from_s, _), (until_s, mbps) in samples if mbps]
        for pair in _pairs(world, flow):
            spans.setdefault(pair, []).extend(received)
    return {pair: sorted(own) for pair, own in spans.items()}


def _answered_pings(world: World, measured: Measurements) -> dict[Pair, list[float]]:
    sent_s: dict[Pair, list[float]] = {}
    for ping in measured.pings:
        for pair in _pairs(world, ping):
            sent_s.setdefault(pair, []).extend(at for at, rtt in ping.samples if rtt is not None)
    return sent_s


def _wait_s(
    pair: Pair, changes: list[PathChange], outage: Outage, flight_s: float, arrivals: _Arrivals
) -> float | None:
    """Return one flow's downtime, or None if its path did not cross the failure."""

    def crosses(path: list[int]) -> bool:
        if outage.kind == "satellite":
            return outage.subject[0] in path
        return outage.subject in (tuple(sorted(link)) for link in itertools.pairwise(path))

    # A packet sent just before the failure may already have been rerouted around it.
    first, last = (
        bisect.bisect(changes, time_s, key=lambda change: change.time_s)
        for time_s in (outage.from_s - flight_s, outage.from_s)
    )
    hit = [n for n in range(max(first - 1, 0), last) if crosses(changes[n].satellites)]
    if not hit:
        return None
    later = changes[hit[-1] + 1 :]
    back_s = next(
        (c.time_s for c in later if not crosses(c.satellites) or c.time_s >= outage.until_s),
        math.inf,
    )
    # A flow that has waited for the repair and kept its path logs no change of path then.
    spans_s = arrivals.spans_s.get(pair, [])
    after_repair = bisect.bisect(spans_s, (outage.until_s,))
    if after_repair < len(spans_s) and spans_s[after_repair][1] < back_s:
        back_s = outage.until_s
    if back_s == math.inf and arrivals.last_s.get(pair, -math.inf) >= outage.until_s:
        back_s = outage.until_s
    if back_s == math.inf:  # the broken path may have been that of another connection of the pair
        pings_s = arrivals.pings_s.get(pair, [])
        back_s = min((at_s for at_s in pings_s if at_s > outage.from_s), default=math.inf)
    return max(back_s - outage.from_s, 0)
