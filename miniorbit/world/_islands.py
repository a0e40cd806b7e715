"""Finds the traffic that no routing could deliver, because its two ends are on different islands.

An *island* is a set of satellites that reach each other over their own links. Each terminal chooses
its satellite without regard to the other end of its traffic, so the two may share no island.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.scenario.model import Flow, Ping
from miniorbit.space.constellation import NOBODY
from miniorbit.space.graph import link_matrix
from miniorbit.world.world import World

MOST_SITES = 100  # without traffic, all pairs among this many sites are watched


class IslandWatch:
    """Adds up how long each pair of terminals with traffic between them is on different islands."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._ends, self._start_s, self._end_s, self._packets_per_s = _traffic(world)
        keys = self._ends.min(axis=0) * world.terminals.size + self._ends.max(axis=0)
        keys, self._pair_of = np.unique(keys, return_inverse=True)
        self._pairs = np.array(np.divmod(keys, world.terminals.size))
        self._link_up: Bools = np.zeros(0, bool)
        self._island: Ints = np.zeros(0, np.int64)  # of each satellite
        self._apart: Ints = np.zeros(0, np.int64)  # the traffic whose ends are apart at present
        self._since_s = self._packets = self._last_s = 0.0
        self._seconds = np.zeros(self._pairs.shape[1])
        self.from_s = world.scenario.warmup_s
        """What happens before this time is left out."""
        self.most = 1
        """The largest number of islands so far."""

    def update(self, now: float, link_up: Bools, alive: Bools, serving: Ints) -> None:
        """Call this whenever the links, or the satellites `serving` the terminals, have changed."""
        self._seconds, self._packets, self._last_s = self._totals(now)
        self._since_s = now
        if not np.array_equal(link_up, self._link_up):
            links = link_matrix(self._world.constellation, np.where(link_up, 1.0, np.inf))
            self._link_up, self._island = link_up, connected_components(links)[1]
        islands = np.count_nonzero(np.bincount(self._island[alive]))
        earlier = 1 if now < self.from_s else self.most
        self.most, self._apart = max(earlier, int(islands)), self._apart[:0]
        if islands > 1:
            near, far = self._parts(serving)[self._ends]
            self._apart = np.flatnonzero((near != far) & (near != NOBODY) & (far != NOBODY))

    def findings(self, end_s: float) -> dict[str, Any] | None:
        """The `islands` of a run's summary, or None if no traffic's ends were ever apart."""
        (seconds, packets, last_s), names = self._totals(end_s), self._world.terminals.names
        apart_s = {
            f"{names[near]} and {names[far]}": round(min(total, end_s), 3)
            for near, far, total in zip(*self._pairs.tolist(), seconds.tolist(), strict=True)
            if total > 1e-3
        }
        if not apart_s:
            return None
        totals = {"last_s": round(min(last_s, end_s), 3), "packets": round(packets)}
        return {"count": self.most, "apart_s": apart_s, **totals}

    def _parts(self, serving: Ints) -> Ints:
        """For each terminal, a number that it shares with all that it can reach over satellites.

        A gateway that relays joins the islands that its antennas point at. A terminal without a
        satellite gets NOBODY.
        """
        terminals, size = self._world.terminals, len(self._island)
        if not self._world.scenario.relays:
            return np.where(serving == NOBODY, NOBODY, self._island[serving])
        linked = np.flatnonzero(serving != NOBODY)
        nodes = size + terminals.node[linked]
        beams = np.ones(len(linked)), (self._island[serving[linked]], nodes)
        part = connected_components(csr_matrix(beams, (size + terminals.nodes,) * 2))[1]
        parts = np.full(terminals.size, NOBODY)
        parts[nodes - size] = part[nodes]
        return parts

    def _totals(self, now: float) -> tuple[Floats, float, float]:
        """Up to now: each pair's seconds apart, the packets sent meanwhile, and the last moment."""
        if not len(apart := self._apart):
            return self._seconds, self._packets, self._last_s
        until_s = np.minimum(self._end_s[apart], now)
        since_s = max(self._since_s, self.from_s)
        seconds = (until_s - np.maximum(self._start_s[apart], since_s)).clip(0)
        by_pair = np.zeros_like(self._seconds)
        np.maximum.at(by_pair, self._pair_of[apart], seconds)
        packets = self._packets + float(seconds @ self._packets_per_s[apart])
        last_s = float(until_s[seconds > 0].max(initial=self._last_s))
        return self._seconds + by_pair, packets, last_s


def _traffic(world: World) -> tuple[Ints, Floats, Floats, Floats]:
    """For each session, flow and ping: its two ends, its start, its end and its packets a second.

    TCP counts as sending nothing, since it all but stops when nothing arrives.
    """
    scenario, plan, terminals, rates = world.scenario, world.sessions, world.terminals, world.rates
    rows: list[tuple[float, ...]] = []
    for transfer in [*world.flows, *scenario.traffic.pings]:
        if isinstance(transfer, Ping):
            per_s = 1 / transfer.interval_s
        elif isinstance(transfer, Flow) and transfer.protocol == "udp" and transfer.rate_mbps:
            per_s = rates.bps(transfer.rate_mbps) / 8 / rates.packet_bytes
        else:
            per_s = 0
        ends = map(terminals.number, (transfer.source, transfer.destination))
        rows.append((*ends, transfer.start_s, transfer.end_s(scenario.run_s), per_s))
    if not rows and not len(plan):  # then the user may send between any two sites
        pairs = itertools.combinations(terminals.sites[:MOST_SITES].tolist(), 2)
        rows = [(*pair, 0, math.inf, 0) for pair in pairs]
    packets = np.bincount(plan.bursts.session, plan.bursts.packets, len(plan)) * ~plan._is_tcp
    sending_s = (np.minimum(plan.end_s, scenario.run_s) - plan.start_s).clip(1e-9)
    sessions = [plan.source, plan.destination, plan.start_s, plan.end_s, packets / sending_s]
    columns = np.concatenate([np.reshape(rows, (-1, 5)).T, sessions], axis=1)
    return columns[:2].astype(np.int64), columns[2], columns[3], columns[4]
