"""Works out flows' paths from the rules that the controllers logged.

This is for a back end whose frames do not record their own path.
"""

import bisect
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from miniorbit.ground.addresses import terminal_of
from miniorbit.measurements import PathChange
from miniorbit.routing import FlowKey, Match, Pattern, Rule, TableRule
from miniorbit.routing.control.flow_tables import FlowTables
from miniorbit.routing.interface._header_routes import HeaderRoute
from miniorbit.routing.interface.actions import UNLABELLED
from miniorbit.routing.interface.table_rules import DROP
from miniorbit.space.constellation import Constellation
from miniorbit.space.ports import GROUND, OPPOSITE

Pair = tuple[int, int]
"""The numbers of a source terminal and a destination terminal."""
SAME_MOMENT_S = 0.005  # rules that are logged this close together are taken as one change


class Replay:
    """The switches' rules, as the log has built them up so far."""

    def __init__(self, constellation: Constellation, addresses: Sequence[int]) -> None:
        self._neighbours = constellation.neighbour_lists
        self._rules: dict[Match, Rule] = {}
        self._tables = FlowTables()
        self._addresses = dict(enumerate(addresses))  # a terminal that travels gets new ones
        self._connections: dict[Pair, int] = {}  # each pair's latest connection with its own rule

    def apply(self, kind: str, change: Any) -> Sequence[int]:
        """Applies one logged change, and returns the satellites whose rules it changes."""
        if kind == "remove":
            self._rules.pop(Match(*change), None)
            return [change[0]]
        if kind in ("rule", "header_route"):
            match = Match(*change[0])
            self._rules[match] = (Rule if kind == "rule" else HeaderRoute)(match, *change[1:])
            self._addresses |= {terminal_of(end): end for end in (match.source, match.destination)}
            return [match.satellite]
        satellites, pattern = change[0], Pattern(*change[1])
        if kind == "remove_table_rule":
            return self._tables.remove(satellites, pattern)
        ends = [end for end in (pattern.source, pattern.destination) if end is not None]
        self._addresses |= {terminal_of(end): end for end in ends}
        if len(ends) == 2 and pattern.connection is not None:
            self._connections[terminal_of(ends[0]), terminal_of(ends[1])] = pattern.connection
        return self._tables.install(TableRule(satellites, pattern, *change[2:]), 0)

    def follow(self, pair: Pair, ingress: int) -> tuple[list[int], bool]:
        """The satellites that the pair's packets pass, and whether the last sends them down."""
        source, destination = (self._addresses.get(terminal, 0) for terminal in pair)
        match, seen = Match(ingress, GROUND, source, destination, UNLABELLED), []
        if isinstance(route := self._rules.get(match), HeaderRoute):
            path = [ingress]
            for port in route.ports:
                path.append(self._neighbours[path[-1]][port - 1])
            return path, bool(route.ports)
        while match not in seen:
            seen.append(match)
            rule, connection = self._rules.get(match), self._connections.get(pair, 0)
            onward = rule[1:3] if rule else self._tables.forward(FlowKey(*match, connection))
            port, label = onward or (DROP, UNLABELLED)
            if port in (DROP, GROUND):
                break
            satellite = self._neighbours[match.satellite][port - 1]
            match = Match(satellite, OPPOSITE[port], source, destination, label)
        return [hop.satellite for hop in seen], port == GROUND


class LoggedPaths:
    """Follows the rule logs as they grow, and notes each change of a flow's path."""

    def __init__(self, constellation: Constellation, logs: Path, addresses: Sequence[int]) -> None:
        self._replay, self._logs = Replay(constellation, addresses), logs
        self._read_until: dict[Path, int] = {}
        self._ingresses_seen = 0
        self._waiting: list[Any] = []  # entries of a time, a kind of change and the change
        self._ingress: dict[Pair, int] = {}
        self._current: dict[Pair, list[int]] = {}
        self._passing: dict[int, set[Pair]] = {}  # by satellite: the pairs that it affects
        self._changes: list[PathChange] = []

    def until(self, time_s: float, ingresses: Sequence[PathChange]) -> list[PathChange]:
        """Replays what was logged before this time, and returns all path changes so far.

        `ingresses` says through which satellite each flow's packets came up, and from when.
        """
        fresh = ingresses[self._ingresses_seen :]
        self._ingresses_seen += len(fresh)
        history = [*self._waiting, *((c.time_s, "ingress", c) for c in fresh), *self._logged()]
        history.sort(key=lambda entry: entry[0])
        due = bisect.bisect(history, time_s, key=lambda entry: entry[0])
        self._waiting = history[due:]
        for _, entries in itertools.groupby(history[:due], lambda entry: entry[0] // SAME_MOMENT_S):
            self._apply(list(entries))
        return self._changes

    def _apply(self, entries: list[Any]) -> None:
        pairs = set()
        for _, kind, change in entries:
            if kind == "ingress":
                self._ingress[change.source, change.destination] = change.satellites[0]
                pairs.add((change.source, change.destination))
            else:
                pairs.update(*(self._passing.pop(s, ()) for s in self._replay.apply(kind, change)))
        for pair in sorted(pairs):
            path, reaches_ground = self._replay.follow(pair, self._ingress[pair])
            for satellite in path:
                self._passing.setdefault(satellite, set()).add(pair)
            if reaches_ground and path != self._current.get(pair):
                self._current[pair] = path
                self._changes.append(PathChange(entries[-1][0], *pair, path))

    def _logged(self) -> Iterator[Any]:
        """Reads the logs' new lines, but not a line that is still being written."""
        for log in self._logs.glob("controller*.rules"):
            with log.open("rb") as file:
                file.seek(self._read_until.get(log, 0))
                *lines, unfinished = file.read().split(b"\n")
                self._read_until[log] = file.tell() - len(unfinished)
            yield from map(json.loads, lines)


def paths_by_rules(
    constellation: Constellation,
    logs: Path,
    ingresses: list[PathChange],
    addresses: Sequence[int] = (),
) -> list[PathChange]:
    """Replays all the logged rules, and returns each change of a flow's path."""
    return LoggedPaths(constellation, logs, addresses).until(math.inf, ingresses)
