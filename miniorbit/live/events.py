"""The page's list of events: handovers, shutdowns, failures, reroutes and the user's actions."""

import itertools
from collections import defaultdict, deque
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from miniorbit.errors import _counted, some_of
from miniorbit.ground.handover import Change
from miniorbit.measurements import PathChange
from miniorbit.probe import Probe
from miniorbit.space.constellation import NOBODY
from miniorbit.world.hosts import default_hosts

KEPT_OF_EACH_KIND = 40
MOST_NAMED = 4  # more events of one kind in one sample are summed up in a single line


class Events:
    """Notices what has happened since the last sample. Each kind keeps its latest events."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._hosts, self._numbers = (
            probe,
            set(default_hosts(probe.world)),
            itertools.count(),
        )
        self._kept: defaultdict[str, deque[dict[str, Any]]]
        self._kept = defaultdict(partial(deque, maxlen=KEPT_OF_EACH_KIND))
        self._seen = {"handovers": len(probe.motion.handovers), "outages": 0, "takeovers": 0}
        self._possible = probe.world.ephemeris.links(probe.motion.step).up

    def add(self, kind: str, time_s: float, text: str) -> None:
        """Records an event."""
        event = {"number": next(self._numbers), "kind": kind, "time": round(time_s, 1)}
        self._kept[kind].append(event | {"text": text})

    def latest(self) -> list[dict[str, Any]]:
        """The events that are kept, the newest first."""
        events = itertools.chain(*self._kept.values())
        return sorted(events, key=lambda event: (-event["time"], -event["number"]))

    def sample(self, rerouted: Sequence[PathChange]) -> None:
        """Adds the events since the last call. `rerouted` has hosts' new paths."""
        probe, names = self._probe, self._probe.world.terminals.names
        now_s = probe.now_s()
        paused_s = now_s - probe.orbit_time_s()  # the motion keeps the orbits' time
        self._add_handovers(self._fresh("handovers", probe.motion.handovers), paused_s)
        self._add_shutdowns(now_s)
        outages = defaultdict(list)
        for time_s, begins, outage in self._fresh("outages", probe.motion.outage_log):
            if begins or outage.kind != "controller":
                outages[outage.kind, begins].append((time_s, "-".join(map(str, outage.subject))))
        for (kind, begins), found in outages.items():
            subjects = f"{kind}{'s' * (len(found) > 1)} {some_of(s for _, s in found)}"
            self.add(
                "failure", found[-1][0] + paused_s, f"{subjects} went {'down' if begins else 'up'}"
            )
        for cluster, _, resumed_s in self._fresh("takeovers", probe.takeovers):
            self.add("failure", resumed_s, f"a new controller took over cluster {cluster}")
        for new in rerouted[:MOST_NAMED]:
            ends = f"{names[new.source]} to {names[new.destination]}"
            over = _counted(len(new.satellites), "satellite")
            self.add("reroute", new.time_s, f"{ends} rerouted over {over}")
        if others := rerouted[MOST_NAMED:]:
            self.add("reroute", now_s, f"{_counted(len(others), 'more pair')} of hosts rerouted")

    def _fresh(self, what: str, log: Sequence[Any]) -> Sequence[Any]:
        fresh = log[self._seen[what] :]
        self._seen[what] += len(fresh)
        return fresh

    def _add_handovers(self, changes: Sequence[Change], paused_s: float) -> None:
        terminals = self._probe.world.terminals
        changes = [change for change in changes if not terminals._is_computer[change.terminal]]
        named = [change for change in changes if change.terminal in self._hosts][:MOST_NAMED]
        for time_s, terminal, old, new, _ in named:
            if new == NOBODY:
                words = f"lost satellite {old}"
            else:
                words = (
                    f"found satellite {new}"
                    if old == NOBODY
                    else f"went from satellite {old} to {new}"
                )
            self.add("handover", time_s + paused_s, f"{terminals.names[terminal]} {words}")
        if others := len(changes) - len(named):
            words = f"{others:,} {'other ' * bool(named)}terminal{'s' * (others > 1)} handed over"
            self.add("handover", changes[-1].time_s + paused_s, words)

    def _add_shutdowns(self, now_s: float) -> None:
        """Lists the links that the orbits have switched off or on."""
        world, was = self._probe.world, self._possible
        self._possible = world.ephemeris.links(self._probe.motion.step).up
        neighbours = world.constellation.neighbours
        once = neighbours > np.arange(len(neighbours))[:, None]
        for switched, words in (
            (was & ~self._possible, "shut down"),
            (~was & self._possible, "came back on"),
        ):
            near, column = np.nonzero(switched & once)
            if links := [f"{a}-{b}" for a, b in zip(near, neighbours[near, column], strict=True)]:
                self.add(
                    "shutdown", now_s, f"link{'s' * (len(links) > 1)} {some_of(links, 3)} {words}"
                )
