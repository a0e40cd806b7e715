"""Works out which path the map draws for each flow in each snapshot: only one that is in use."""

import bisect
import itertools
from typing import Any

from miniorbit.arrays import Floats
from miniorbit.results._timeline import outages, sendings
from miniorbit.results.actions import _read_actions
from miniorbit.results.reading import Run
from miniorbit.world import World

Pair = tuple[int, int]
Stops = list[int]
"""The satellites and the ground nodes on a path. Ground node n is ~n."""


class Paths:
    """A run's paths between some pairs of terminals."""

    def __init__(self, world: World, run: Run, pairs: list[Pair]) -> None:
        self._world, actions, engine = world, _read_actions(run), run.summary["engine"]
        self._host_cuts = [o for o in outages([], actions, engine) if o.kind == "host"]
        self._spans: dict[Pair, list[tuple[float, float]]] = {pair: [] for pair in pairs}
        for sending in sendings(world, actions, engine):
            for pair in self._spans.keys() & sending.directions:
                self._spans[pair].append((sending.start_s, sending.end_s))
        plan = world.sessions
        for (source, destination), spans in self._spans.items():
            own = (plan.source == source) & (plan.destination == destination)
            spans += zip(plan.start_s[own].tolist(), plan.end_s[own].tolist(), strict=True)
        self._changes: dict[Pair, list[tuple[float, Stops]]] = {pair: [] for pair in pairs}
        for time_s, *ends, path in _rows(run, "paths", "time_s source destination path"):
            if (changes := self._changes.get((ends[0], ends[1]))) is not None:
                stops = [~int(s[1:]) if s[0] == "g" else int(s) for s in (path or "").split()]
                changes.append((time_s, stops))
        self._handovers: dict[int, list[list[Any]]] = {}  # by terminal
        columns = "terminal time_s old_satellite new_satellite overlap_s"
        for terminal, *handover in _rows(run, "handovers", columns):
            self._handovers.setdefault(terminal, []).append(handover)
        self._radios: dict[int, list[int]] = {}

    def by_snapshot(self, pair: Pair, times: Floats, states: Any) -> list[tuple[int, Stops | None]]:
        """Return each snapshot at which the path changes, with the new path or None.

        There is none while the pair sends nothing, or its last path is broken. `states` is nonzero
        for the links that are down, by snapshot, satellite and port.
        """
        changes, found = self._changes[pair], list[tuple[int, Stops | None]]()
        for frame, time_s in enumerate(times.tolist()):
            stops, known = None, bisect.bisect(changes, time_s, key=lambda change: change[0])
            if known and any(from_s <= time_s <= until_s for from_s, until_s in self._spans[pair]):
                whole = [~pair[0], *changes[known - 1][1], ~pair[1]]
                stops = whole[1:-1] if self._is_intact(whole, time_s, states[frame]) else None
            if not found or found[-1][1] != stops:
                found.append((frame, stops))
        return found

    def _is_intact(self, stops: Stops, time_s: float, states: Any) -> bool:
        wiring = self._world.constellation.wiring
        return all(
            not states[low, wiring[low][high] - 1]
            if low >= 0
            else high < 0 or self._reaches(~low, high, time_s)
            for low, high in map(sorted, itertools.pairwise(stops))
        )

    def _reaches(self, node: int, satellite: int, time_s: float) -> bool:
        """Whether a ground node has a link to this satellite."""
        if any(c.subject == (node,) and c.from_s <= time_s < c.until_s for c in self._host_cuts):
            return False
        if node not in self._radios:
            self._radios[node] = self._world.terminals.radios(node)
        for radio in self._radios[node]:
            handovers = self._handovers.get(radio, [])
            if known := bisect.bisect(handovers, time_s, key=lambda handover: handover[0]):
                at_s, old, new, overlap_s = handovers[known - 1]
                if satellite == new or (satellite == old and time_s < at_s + (overlap_s or 0)):
                    return True
        return False


def _rows(run: Run, table: str, columns: str) -> Any:
    return zip(*(run.tables[table][column] for column in columns.split()), strict=True)
