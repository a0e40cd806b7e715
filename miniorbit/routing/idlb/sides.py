"""For constellations without a seam, which the paper leaves to future work.

There both northbound and southbound satellites pass over every area, and the two are far apart in
the network. An area then has two nearest clusters, and its address does not say which is right for
a terminal. So a terminal's controller tells all others whenever the terminal changes sides.
"""

from collections.abc import Iterable
from typing import NamedTuple

from miniorbit.ground.seam import NORTHBOUND
from miniorbit.routing.actions import Send


class SideChanges(NamedTuple):
    """A message: for each terminal, since when it is served from which side."""

    terminals: dict[int, tuple[float, int]]


class Sides:
    """The side from which each terminal is served."""

    def __init__(self, others: list[int]) -> None:
        self._others = others
        self._known: dict[int, tuple[float, int]] = {}
        self._news: dict[int, tuple[float, int]] = {}

    def of(self, terminal: int) -> int:
        return self._known.get(terminal, (0, NORTHBOUND))[1]

    def note(self, terminal: int, side: int, time_s: float) -> bool:
        """A terminal has attached here. Returns whether that starts a new batch of news."""
        if terminal in self._known and self.of(terminal) == side:
            return False
        starts_batch = not self._news
        self._known[terminal] = self._news[terminal] = time_s, side
        return starts_batch

    def announce(self) -> Send:
        news, self._news = self._news, {}
        return Send(self._others, SideChanges(news))

    def hear(self, changes: SideChanges) -> None:
        for terminal, change in changes.terminals.items():
            self._known[terminal] = max(change, self._known.get(terminal, change))

    def repeat_to(self, cluster: int, terminals: Iterable[int]) -> list[Send]:
        """For a controller that has just taken over."""
        known = {t: self._known[t] for t in terminals if t in self._known}
        return [Send([cluster], SideChanges(known))] if known else []
