"""Tracks whether northbound or southbound satellites serve each terminal: the terminal's *side*.

Only constellations without a seam need this, and the paper leaves those to future work. There both
kinds of satellite pass over every area, and the two are far apart in the network. An area then has
two nearest clusters, and a terminal's address does not say which is right. So a terminal's
controller tells all others whenever the terminal changes sides.
"""

from collections.abc import Iterable
from typing import NamedTuple

from miniorbit.ground.seam import NORTHBOUND
from miniorbit.routing.interface.actions import Send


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
        """The terminal's side; NORTHBOUND if it is not known."""
        return self._known.get(terminal, (0, NORTHBOUND))[1]

    def note(self, terminal: int, side: int, time_s: float) -> bool:
        """Records the side of a terminal that attached here. Returns whether a new batch starts."""
        if terminal in self._known and self.of(terminal) == side:
            return False
        starts_batch = not self._news
        self._known[terminal] = self._news[terminal] = time_s, side
        return starts_batch

    def announce(self) -> Send:
        """The message that sends the batch of side changes to all other controllers."""
        news, self._news = self._news, {}
        return Send(self._others, SideChanges(news))

    def hear(self, changes: SideChanges) -> None:
        """Records another controller's side changes, unless later changes are known."""
        for terminal, change in changes.terminals.items():
            self._known[terminal] = max(change, self._known.get(terminal, change))

    def repeat_to(self, cluster: int, terminals: Iterable[int]) -> list[Send]:
        """Repeats the sides of these terminals for a controller that has just taken over."""
        known = {t: self._known[t] for t in terminals if t in self._known}
        return [Send([cluster], SideChanges(known))] if known else []
