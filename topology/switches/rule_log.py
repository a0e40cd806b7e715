"""Works out flows' paths from the rules that the controllers logged.

This is for a back end whose frames do not record their own path.
"""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from miniorbit.ground.addresses import terminal_of
from miniorbit.measurements import PathChange
from miniorbit.routing import FlowKey, Match, Pattern, Rule, TableRule
from miniorbit.routing.actions import UNLABELLED
from miniorbit.routing.flow_tables import FlowTables
from miniorbit.routing.table_rules import DROP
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
        if kind == "rule":
            match = Match(*change[0])
            self._rules[match] = Rule(match, *change[1:])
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


def paths_by_rules(
    constellation: Constellation,
    logs: Path,
    ingresses: list[PathChange],
    addresses: Sequence[int] = (),
) -> list[PathChange]:
    """Replays the logged rules, and returns each change of a flow's path.

    `ingresses` says through which satellite each flow's packets came up, and from when.
    """
    history = [(change.time_s, "ingress", change) for change in ingresses] + list(_logged(logs))
    history.sort(key=lambda entry: entry[0])
    replay, changes = Replay(constellation, addresses), []
    ingress: dict[Pair, int] = {}
    current: dict[Pair, list[int]] = {}
    passing: dict[int, set[Pair]] = {}  # by satellite: the pairs to follow again if it changes
    for _, group in itertools.groupby(history, key=lambda entry: entry[0] // SAME_MOMENT_S):
        entries, pairs = list(group), set()
        for _, kind, change in entries:
            if kind == "ingress":
                ingress[change.source, change.destination] = change.satellites[0]
                pairs.add((change.source, change.destination))
            else:
                pairs.update(*(passing.pop(s, ()) for s in replay.apply(kind, change)))
        for pair in sorted(pairs):
            path, reaches_ground = replay.follow(pair, ingress[pair])
            for satellite in path:
                passing.setdefault(satellite, set()).add(pair)
            if reaches_ground and path != current.get(pair):
                current[pair] = path
                changes.append(PathChange(entries[-1][0], *pair, path))
    return changes


def _logged(logs: Path) -> Iterator[Any]:
    """Reads the rule logs. Each complete line holds a time, the kind of change, and the change."""
    for log in logs.glob("controller*.rules"):
        yield from map(json.loads, log.read_text().split("\n")[:-1])
