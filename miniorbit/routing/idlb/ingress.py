"""Labels packets where they come up from the ground.

Rules for all 6,962 areas in every switch would be ten million. So each switch holds only the
entries of the geographic switching table that it is using, as a cache. A miss in that cache is the
only time that a packet waits for a controller.
"""

from collections.abc import Iterable, Iterator

from miniorbit.ground.addresses import area_of
from miniorbit.ground.seam import EITHER
from miniorbit.routing.idlb.areas import NearestClusters
from miniorbit.routing.idlb.sides import Sides
from miniorbit.routing.idlb.tables import COUNT, GENERAL, LABEL, SPECIFIC, Labels
from miniorbit.routing.idlb.terminals import Terminals
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import Pattern, RemoveTableRule, TableRule
from miniorbit.space.ports import GROUND


class Ingress:
    """Keeps the rules that label packets from the ground, in each of the cluster's satellites.

    A rule covers a whole area. There is a rule per terminal instead if the cluster knows where some
    of the area's terminals are, or if the constellation has no seam.
    """

    def __init__(
        self,
        knowledge: Knowledge,
        cluster: int,
        labels: Labels,
        areas: NearestClusters,
        terminals: Terminals,
        sides: Sides,
    ) -> None:
        self._labels, self._areas, self._terminals, self._sides = labels, areas, terminals, sides
        self._cached: dict[int, dict[tuple[int, int | None], int | None]] = {}
        """By area, then by satellite and terminal (None for the whole area): the label."""

    def label(self, satellite: int, terminal: int) -> int:
        """The label for packets to the terminal that come up through this satellite."""
        area = area_of(terminal)
        side = self._areas.side(area)
        side = self._sides.of(terminal) if side == EITHER else side
        nearest = self._areas.nearest(area, side, satellite, self._areas.step)
        return self._terminals.label_on_entry(terminal, self._labels.of_cluster(nearest))

    def fill(self, satellite: int, terminal: int) -> Iterator[TableRule]:
        """The rule that the satellite needs to send to the terminal."""
        area = area_of(terminal)
        by_terminal = self._known_in(area) or self._areas.side(area) == EITHER
        return self._set(area, satellite, terminal if by_terminal else None)

    def note(self, satellite: int, pattern: Pattern) -> None:
        """Records an entry that a failed controller left."""
        area, terminal = _subject(pattern)
        self._cached.setdefault(area, {}).setdefault((satellite, terminal), None)

    def forget(self, satellite: int, pattern: Pattern) -> None:
        """Forgets a cache entry whose rule is gone from the satellite."""
        area, terminal = _subject(pattern)
        entries = self._cached.get(area, {})
        entries.pop((satellite, terminal), None)
        if not entries:
            self._cached.pop(area, None)

    def refresh(self, areas: Iterable[int] | None = None) -> Iterator[TableRule | RemoveTableRule]:
        """Brings the entries for these areas up to date; without any, all entries."""
        for area in list(self._cached) if areas is None else self._cached.keys() & areas:
            for satellite, terminal in list(self._cached[area]):
                if terminal is not None or not (terminals := self._known_in(area)):
                    yield from self._set(area, satellite, terminal)
                    continue
                for known in sorted(terminals):
                    yield from self._set(area, satellite, known)
                self.forget(satellite, pattern := _pattern(area, None))
                yield RemoveTableRule([satellite], pattern)

    def _known_in(self, area: int) -> set[int]:
        """The terminals of the area whose satellite the cluster knows."""
        terminals = self._terminals
        return terminals.shortcuts.terminals_in(area).union(terminals.in_area.get(area, ()))

    def _set(self, area: int, satellite: int, terminal: int | None) -> Iterator[TableRule]:
        if terminal is None:
            side, step = self._areas.side(area), self._areas.step
            label = self._labels.of_cluster(self._areas.nearest(area, side, satellite, step))
        else:
            label = self.label(satellite, terminal)
        entries = self._cached.setdefault(area, {})
        if entries.get((satellite, terminal)) != label:
            entries[satellite, terminal] = label
            yield TableRule([satellite], _pattern(area, terminal), None, COUNT, label, expires=True)


def _pattern(area: int, terminal: int | None) -> Pattern:
    if terminal is None:
        return Pattern(LABEL, GENERAL, GROUND, area=area)
    return Pattern(LABEL, SPECIFIC, GROUND, destination=terminal)


def _subject(pattern: Pattern) -> tuple[int, int | None]:
    """The area, and the terminal if any, that a pattern matches: the reverse of `_pattern`."""
    terminal = pattern.destination
    return (pattern.area or 0, None) if terminal is None else (area_of(terminal), terminal)
