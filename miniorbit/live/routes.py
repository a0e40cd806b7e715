"""Keeps the latest path of each pair of hosts, and of a few sessions, for the page to offer."""

import itertools
import math
from typing import Any

import numpy as np

from miniorbit.live._senders import Senders
from miniorbit.live.meters import Meters
from miniorbit.measurements import PathChange
from miniorbit.probe import Probe

Pair = tuple[int, int]
MOST_HOST_PAIRS, MOST_SESSIONS = 60, 20
STALE_S = 5  # a program on a host is taken to have stopped after this long without a packet
_OVERTIME_S = 2  # iperf3's last packets may come this long after the end of its flow
_NOTHING_ARRIVED = "This pair is sending, but no packet has been seen to arrive."
_BROKEN = "This pair's last path is broken, and no new path has been seen."


class Routes:
    """The pairs that have traffic now, and the paths by which their packets have last arrived."""

    def __init__(self, probe: Probe, meters: Meters | None = None) -> None:
        """The `meters` tell of the traffic of programs that the user runs on hosts."""
        self._probe, self._hosts, self._seen = probe, set(probe.hosts), 0
        self._senders, self._meters = Senders(probe), meters
        self._latest: dict[Pair, PathChange] = {}
        self._of_hosts: dict[Pair, None] = {}  # the pairs of hosts that have ever had a path
        self._sending: list[Pair] = []
        self._sessions: dict[Pair, float] = {}  # with when each session ends

    def sample(self) -> list[PathChange]:
        """Reads the new paths. Returns the latest of each pair of hosts that was rerouted."""
        changes, was_sending, rerouted = self._probe.paths()[self._seen :], set(self._sending), {}
        self._seen += len(changes)
        for change in changes:
            pair = change.source, change.destination
            earlier, self._latest[pair] = self._latest.get(pair), change
            if self._hosts.issuperset(pair):
                self._of_hosts[pair] = None
                if earlier and pair in was_sending and earlier.stops != change.stops:
                    rerouted[pair] = change
        self._sending = self._sending_hosts()
        self._choose_sessions(self._senders.now_s())
        return list(rerouted.values())

    def current(self) -> list[dict[str, Any]]:
        """The ends and the stops of each path that is in use."""
        return [offer for offer in self._offers() if "stops" in offer]

    def _offers(self) -> list[dict[str, Any]]:
        """The `ends` of each pair on offer, with its path's `stops`, or else `why` it has none."""
        offers: list[dict[str, Any]] = []
        cut_hosts = self._cut_hosts()
        for pair in dict.fromkeys([*self._sending[-MOST_HOST_PAIRS:], *self._sessions]):
            if (path := self._latest.get(pair)) is None:
                offers.append({"ends": pair, "why": _NOTHING_ARRIVED})
            elif self._is_intact(path, cut_hosts):
                offers.append({"ends": pair, "stops": path.stops})
            else:
                offers.append({"ends": pair, "why": _BROKEN})
        return offers

    def _sending_hosts(self) -> list[Pair]:
        """The pairs of hosts with traffic: the scenario's pings first, and the page's last."""
        now_s, running = self._senders.now_s(), self._senders.running()
        planned = sorted((s for s in running if not s.by_hand), key=lambda s: s.protocol != "ping")
        by_hand = [sending.ends for sending in running if sending.by_hand]
        replying = {pair for sending in running for pair in sending.directions}
        ended_s: dict[Pair, float] = {}
        for sending in self._senders.all():
            for pair in sending.directions if sending.end_s <= now_s else ():
                ended_s[pair] = max(ended_s.get(pair, 0), sending.end_s)

        def runs_a_program(pair: Pair) -> bool:
            path, since_s = self._latest[pair], ended_s.get(pair, -math.inf) + _OVERTIME_S
            used_s = max(path.time_s, self._meters._last_used_s(path) if self._meters else 0)
            return used_s > max(since_s, now_s - STALE_S)

        others = [pair for pair in self._of_hosts if pair in replying or runs_a_program(pair)]
        first = [sending.ends for sending in planned]
        last = [pair for pair in by_hand if pair not in first]
        return list(dict.fromkeys([*first, *(p for p in others if p not in last), *last]))

    def _cut_hosts(self) -> set[int]:
        """The hosts whose own links have been cut by hand."""
        rows = (row for row in self._probe._actions if row["action"] in ("cut", "restore"))
        last = {row["source"]: row["action"] for row in rows if "source" in row}
        return {host for host, action in last.items() if action == "cut"}

    def _is_intact(self, path: PathChange, cut_hosts: set[int]) -> bool:
        """Whether all the path's links are up, including those between ground and satellites."""
        world, motion = self._probe.world, self._probe.motion
        stops = [~path.source, *path.stops, ~path.destination]
        for low, high in map(sorted, itertools.pairwise(stops)):
            if low >= 0:
                is_up = motion.link_up[low, world.constellation.wiring[low][high] - 1]
            else:
                beams = motion.beams.satellite[world.terminals.radios(~low)]
                is_up = high < 0 or (high in beams and ~low not in cut_hosts)
            if not is_up:
                return False
        return True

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
