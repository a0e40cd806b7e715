"""Bounds on the time that a packet takes along the paths that a run has recorded."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from timeline import TICK_S, TICKS, constant, during, rows

TIMES_S = TICK_S * np.arange(TICKS)


class Journey(NamedTuple):
    """Bounds on a packet's delay without its queueing and its sending."""

    least_ms: float
    most_ms: float
    links: int
    """The most links on the way, each of which may have a queue."""


class Journeys:
    """paths.csv does not say which of a pair's streams took a path, so any of the paths counts."""

    def __init__(self, run, orbits, links):
        self._orbits, self._links, self._terminals = orbits, links, rows(run, "terminals")
        self._paths, self._changes_s = defaultdict(dict), defaultdict(list)
        for row in rows(run, "paths"):
            pair = row["source"], row["destination"]
            self._changes_s[pair].append(row["time_s"])
            if row["path"] not in self._paths[pair]:
                self._paths[pair][row["path"]] = row["time_s"], self._along(pair, row["path"])
        for ends in itertools.permutations(self._terminals, 2):
            # A packet that takes only a fibre passes no satellite, so paths.csv may have no row.
            if {end["kind"] for end in ends} == {"gateway", "pop"} and orbits.has_fibre(*ends):
                pair = tuple(end["terminal"] for end in ends)
                self._paths[pair][None] = 0, self._along(pair, None)

    def new_rules_s(self, pair):
        """When the packets between two terminals, in either direction, needed new rules."""
        times_s = self._changes_s[pair] + self._changes_s[pair[::-1]]
        return times_s + [at_s for end in pair for at_s in self._orbits.new_addresses_s[end]]

    def between(self, pair, from_s, until_s):
        """The bounds for a packet that was under way within this time, and arrived."""
        # A packet that is sent at the very instant of a change may see the link before the change.
        span = during(from_s - TICK_S, until_s)
        taken = [bounds for since_s, bounds in self._paths[pair].values() if since_s <= until_s]
        return Journey(
            least_ms=min(least_ms[:, span].min(axis=1).sum() for least_ms, _ in taken),
            most_ms=max(most_ms[:, span].max(axis=1).sum() for _, most_ms in taken),
            links=max(len(most_ms) for _, most_ms in taken),
        )

    def _along(self, pair, path):
        """The least and the most delay, each as a timeline for every link of the path."""
        stops = [
            self._terminals[int(s[1:])] if s[0] == "g" else int(s) for s in (path or "").split()
        ]
        stops = [self._terminals[pair[0]], *stops, self._terminals[pair[1]]]
        bounds = []
        for near, far in itertools.pairwise(stops):
            if isinstance(near, int) and isinstance(far, int):
                bounds.append(self._crossing(near, far, self._links.isls.get((near, far))))
            elif isinstance(near, int) or isinstance(far, int):
                own = (
                    (far["terminal"], "down") if isinstance(near, int) else (near["terminal"], "up")
                )
                link = self._links.own[own]
                bounds.append(self._crossing(near, far, link))
                bounds.append((link.least_extra_ms, link.most_extra_ms))
            else:
                fibre_ms = constant(self._orbits.fibre_ms(near, far))
                bounds.append((fibre_ms - 0.001, fibre_ms + 0.001))
        return np.array(bounds).swapaxes(0, 1)

    def _crossing(self, near, far, link):
        set_ms = (link or self._links.usual).set_delay_ms
        light_ms = self._orbits.light_ms(near, far, TIMES_S)
        return [np.where(np.isnan(set_ms), ms, set_ms) for ms in light_ms]
