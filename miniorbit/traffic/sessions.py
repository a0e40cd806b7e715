"""Sessions: one-way streams of equal packets, drawn as in the IDLB paper or listed in a file."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.scenario.load import complaint
from miniorbit.scenario.rates import Rates

MAX_BURSTS = 10_000_000
SESSION_PORT = 9  # sessions are sent to UDP's discard service


class Bursts(NamedTuple):
    """The periods in which sessions send, sorted by start time.

    Packet n of a burst leaves at the burst's start + n × its session's interval.
    """

    session: Ints
    start_s: Floats
    packets: Ints


@dataclass(frozen=True)
class Sessions:
    """The sessions that begin within the run, sorted by start time, as parallel arrays.

    A session that never pauses is a single burst.
    """

    source: Ints
    destination: Ints
    start_s: Floats
    end_s: Floats
    interval_s: Floats
    qos_class: Ints
    """Classes count from 1, which is the most urgent."""
    bursts: Bursts
    downlink_share: Floats
    """Each session's average rate, as a share of a downlink's rate."""
    terminals: int
    _in_warm_up: Bools | bool = False
    """Which sessions are left out of the figures: those that begin in the warm-up, unless they last
    until the run ends. Such a long session counts with its bursts after the warm-up."""
    _tcp_bytes: Floats = field(default_factory=lambda: np.zeros(0))
    """What each session transfers over TCP: infinite if it has a duration instead, and 0 for UDP.

    A TCP session's end and its bursts' packets are those that it would have at its full rate.
    """

    @property
    def _is_tcp(self) -> Bools:
        return self._tcp_bytes > 0

    def __len__(self) -> int:
        return len(self.source)

    def downlink_demand(self, time_s: float) -> Floats:
        """What the running sessions send to each terminal, as a share of a downlink's rate."""
        running = (self.start_s <= time_s) & (time_s < self.end_s)
        demand = np.bincount(
            self.destination[running], self.downlink_share[running], self.terminals
        )
        return demand.astype(float)


def source_ports(session: Ints) -> Ints:
    """The UDP port that each of these sessions is sent from."""
    return 1024 + session % 64_000


def draw_sessions(scenario: Scenario, terminals: Terminals, rates: Rates) -> Sessions:
    """Draws the scenario's random sessions, and adds the sessions that it lists.

    A run that stops early has the same traffic as the whole scenario until then.
    """
    traffic = scenario.traffic
    columns = np.concatenate([_random(scenario, terminals), _listed(scenario, terminals)], axis=1)
    order = np.argsort(columns[2], kind="stable")
    source, destination, start_s, duration_s, mbps, given_class, tcp_bytes = columns[:, order]
    shares = np.cumsum([qos.share for qos in traffic.classes])
    qos_class = 1 + np.searchsorted(shares[:-1], scenario.random("classes").random(len(source)))
    qos_class = np.where(given_class > 0, given_class, qos_class).astype(np.int64)
    if qos_class.max(initial=0) > len(traffic.classes):
        cause = f"has {len(traffic.classes)} classes, but the file uses class {qos_class.max()}"
        raise complaint(scenario, ("traffic", "classes"), cause)
    interval_s = 8 * rates.packet_bytes / (mbps * rates.bps(1))
    end_s, begun = np.minimum(start_s + duration_s, scenario.run_s), start_s < scenario.run_s
    duty = traffic.on_s / (traffic.on_s + traffic.off_s)
    bursts = _bursts(scenario, start_s[begun], end_s[begun], interval_s[begun])
    spans_run = ((start_s < scenario.warmup_s) & (end_s >= scenario.run_s) & (tcp_bytes == 0))[
        begun
    ]
    return Sessions(
        source=source[begun].astype(np.int64),
        destination=destination[begun].astype(np.int64),
        start_s=start_s[begun],
        end_s=end_s[begun],
        interval_s=interval_s[begun],
        qos_class=qos_class[begun],
        bursts=_split(bursts, spans_run, interval_s[begun], scenario.warmup_s),
        downlink_share=mbps[begun] * duty / scenario.links.downlink_mbps,
        terminals=terminals.size,
        _in_warm_up=(start_s[begun] < scenario.warmup_s) & ~spans_run,
        _tcp_bytes=np.maximum(np.rint(tcp_bytes * rates.scale), tcp_bytes > 0)[begun],
    )


def _random(scenario: Scenario, terminals: Terminals) -> Floats:
    traffic, random = scenario.traffic, scenario.random("sessions")
    count, users = scenario._session_count, terminals.users
    start_s = np.sort(random.uniform(0, scenario.duration_s, count))
    duration_s = np.maximum(random.poisson(traffic.session_mean_s, count), 1)
    first = random.integers(len(users), size=count)
    second = (first + random.integers(1, len(users), size=count)) % len(users)
    near, far = users[first], users[second]
    to_gateway = random.permutation(count) < round(count * traffic.gateway_share)
    far[to_gateway] = random.choice(terminals.gateways, to_gateway.sum())
    if len(terminals.pops):
        far[to_gateway] = terminals.home[near[to_gateway]]
    outbound = random.random(count) < 0.5
    ends = np.where(outbound, near, far), np.where(outbound, far, near)
    mbps, no_class = np.full(count, traffic.session_mbps), np.zeros(count)
    tcp_bytes = np.full(count, np.inf if traffic.session_protocol == "tcp" else 0)
    if traffic.session_bytes:
        factors = scenario.random("session sizes").lognormal(0, traffic.session_bytes_spread, count)
        tcp_bytes = traffic.session_bytes * factors
        duration_s = 8e-6 * tcp_bytes / mbps
    return np.array([*ends, start_s, duration_s, mbps, no_class, tcp_bytes], float)


def _listed(scenario: Scenario, terminals: Terminals) -> Floats:
    """The UDP rows of the sessions file. Its TCP rows are among the scenario's flows."""
    if (table := scenario.traffic_table()) is None:
        return np.zeros((7, 0))
    known = scenario.place_names()  # a name that is only in skipped rows may be unknown
    number = np.array([terminals.number(n) if n.casefold() in known else 0 for n in table.names])
    ends = number[table.source], number[table.destination]
    columns = [*ends, table.start_s, table.duration_s, table.rate_mbps, table.qos_class]
    return np.array([*columns, np.zeros(len(table.start_s))], float)[:, ~table.is_tcp]


def _bursts(scenario: Scenario, start_s: Floats, end_s: Floats, interval_s: Floats) -> Bursts:
    """Splits sessions into bursts.

    On and off times are exponential. Each session draws them from a generator of its own.
    """
    traffic, session = scenario.traffic, np.arange(len(start_s))
    if traffic.off_s and len(session):
        cycle_s = traffic.on_s + traffic.off_s
        if (end_s - start_s).sum() / cycle_s > MAX_BURSTS:
            raise complaint(scenario, ("traffic", "on_s"), f"makes over {MAX_BURSTS:,} bursts")
        parts = []
        for number, (begin_s, stop_s) in enumerate(zip(start_s, end_s, strict=True)):
            random, edges_s = scenario.random(f"bursts {number}"), np.array([begin_s])
            while edges_s[-1] < stop_s:
                spells_s = random.exponential([traffic.on_s, traffic.off_s], (64, 2)).ravel()
                edges_s = np.append(edges_s, edges_s[-1] + np.cumsum(spells_s))
            on_s, off_s = edges_s[:-1].reshape(-1, 2).T
            parts.append(
                np.array([on_s * 0 + number, on_s, np.minimum(off_s, stop_s)])[:, on_s < stop_s]
            )
        numbers, start_s, end_s = np.concatenate(parts, axis=1)
        session = numbers.astype(np.int64)
    packets = np.maximum(np.ceil((end_s - start_s) / interval_s[session] - 1e-9), 1)
    order = np.argsort(start_s, kind="stable")
    return Bursts(session[order], start_s[order], packets[order].astype(np.int64))


def _split(bursts: Bursts, sessions: Bools, interval_s: Floats, at_s: float) -> Bursts:
    """Cuts these sessions' bursts at a time, so that the engines count the two parts apart."""
    # Whole nanoseconds, as in the engines, so that each packet leaves when it would have.
    start_ns, every_ns = np.rint(bursts.start_s * 1e9), np.rint(interval_s[bursts.session] * 1e9)
    before = np.ceil((np.rint(at_s * 1e9) - start_ns) / every_ns.clip(1)).astype(np.int64)
    cut = sessions[bursts.session] & (before > 0) & (before < bursts.packets)
    if not cut.any():
        return bursts
    resumed_s = np.maximum((start_ns + before * every_ns)[cut] / 1e9, at_s)
    session = np.concatenate([bursts.session, bursts.session[cut]])
    start_s = np.concatenate([bursts.start_s, resumed_s])
    packets = np.concatenate(
        [np.where(cut, before, bursts.packets), (bursts.packets - before)[cut]]
    )
    order = np.argsort(start_s, kind="stable")
    return Bursts(session[order], start_s[order], packets[order])
