"""Keeps the latest path of each pair of hosts, and of a few sessions, for the page to offer."""

from typing import Any

import numpy as np

from miniorbit.measurements import PathChange
from miniorbit.probe import Probe

Pair = tuple[int, int]
MOST_HOST_PAIRS, MOST_SESSIONS = 60, 20
STALE_S = 5  # a path is dropped when a terminal at its end has left it this long ago


class Routes:
    """The paths by which packets have last arrived."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._hosts, self._seen = probe, set(probe.hosts), 0
        self._latest: dict[Pair, PathChange] = {}
        self._offered: dict[Pair, float] = {}  # with when each path last fitted the beams
        self._sessions: dict[Pair, float] = {}  # with when each session ends
        self._dishes = set(probe.world.terminals.dishes.tolist())
        terminals, transfers = probe.world.terminals, probe.world.scenario.traffic.pings
        for transfer in (*transfers, *probe.world.flows):  # so that these come first
            pair = terminals.number(transfer.source), terminals.number(transfer.destination)
            self._offered[pair] = -STALE_S

    def sample(self) -> list[PathChange]:
        """Reads the new paths. Returns the latest of each pair of hosts that was rerouted."""
        changes, now_s, rerouted = self._probe.paths()[self._seen :], self._probe.now_s(), {}
        self._seen += len(changes)
        for change in changes:
            pair = change.source, change.destination
            earlier, self._latest[pair] = self._latest.get(pair), change
            if self._hosts.issuperset(pair):
                is_current = self._offered.get(pair, -STALE_S) > now_s - STALE_S
                if earlier and is_current and earlier.stops != change.stops:
                    rerouted[pair] = change
                self._offered[pair] = now_s
        for pair in self._offered.keys() & self._latest.keys():
            if self._fits_beams(self._latest[pair]):
                self._offered[pair] = now_s
        self._choose_sessions(now_s)
        return list(rerouted.values())

    def current(self) -> list[dict[str, Any]]:
        """The ends and the stops of each path that is on offer."""
        since_s = self._probe.now_s() - STALE_S
        pairs = [pair for pair, fitted_s in self._offered.items() if fitted_s > since_s]
        return [
            {"ends": pair, "stops": self._latest[pair].stops}
            for pair in dict.fromkeys([*pairs[-MOST_HOST_PAIRS:], *self._sessions])
            if pair in self._latest
        ]

    def _fits_beams(self, path: PathChange) -> bool:
        beams = self._probe.motion.beams.satellite
        ends = zip((path.source, path.destination), path.stops[:1] + path.stops[-1:], strict=False)
        return all(stop in beams[end] for end, stop in ends if end in self._dishes)

    def _choose_sessions(self, now_s: float) -> None:
        """Replaces the sessions that have ended by those that will last longest."""
        self._sessions = {pair: end_s for pair, end_s in self._sessions.items() if end_s > now_s}
        if missing := MOST_SESSIONS - len(self._sessions):
            plan = self._probe.world.sessions
            running = np.flatnonzero((plan.start_s <= now_s) & (now_s < plan.end_s))
            for n in running[np.argsort(-plan.end_s[running])][:MOST_SESSIONS].tolist():
                pair = int(plan.source[n]), int(plan.destination[n])
                if missing and pair not in self._sessions:
                    self._sessions[pair], missing = float(plan.end_s[n]), missing - 1
