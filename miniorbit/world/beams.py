"""The terminals' links and addresses while they change."""

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.ground.addresses import SERIAL_MASK, SERIAL_SHIFT, address, area_of
from miniorbit.ground.handover import SWITCH_SHARE, Change
from miniorbit.space.constellation import NOBODY


class Attachment(NamedTuple):
    """A handover as satellites see it: an address moves from satellite `old` to satellite `new`.

    A terminal that is changing areas has two addresses, and an attachment for each.
    """

    address: int
    old: int
    new: int
    overlap_s: float


class Beams:
    """Tracks each terminal's links to satellites, and its address, through handovers.

    A terminal has two beams. It receives on both and sends on one.
    """

    def __init__(self, addresses: list[int], overlap_s: float) -> None:
        self.satellite: Ints = np.full((len(addresses), 2), NOBODY)
        self.sending: Ints = np.zeros(len(addresses), np.int64)
        self.addresses = addresses
        """The address that senders use for each terminal. Any change replaces the whole list."""
        self._serving = [NOBODY] * len(addresses)
        self._second_address: dict[int, int] = {}
        self._serials = [0] * len(addresses)  # of the address that the serving satellite knows
        self._overlap_s = overlap_s
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._news: list[Attachment] = []

    @property
    def next_s(self) -> float:
        """When the next phase of a handover or address change is due; infinity if none is."""
        return self._due[0][0] if self._due else math.inf

    def advance(self, now: float) -> None:
        """Carries out the phases of handovers and address changes that are due by `now`."""
        while self.next_s <= now + 1e-9:
            heapq.heappop(self._due)[2]()

    def news(self) -> list[Attachment]:
        """Returns the changes of attachment since the last call."""
        news, self._news = self._news, []
        return news

    def attachments(self) -> list[Attachment]:
        """Returns all current attachments, as if they had just been made."""
        return [
            Attachment(known, NOBODY, satellite, 0.0)
            for terminal, satellite in enumerate(self._serving)
            if satellite != NOBODY
            for known in self._addresses_of(terminal)
        ]

    def hand_over(self, change: Change, *, apart: bool = False) -> None:
        """Starts a handover: make-before-break if it has an overlap, and immediate otherwise.

        If the satellites are `apart`, with no path between them, no policy can move a flow from one
        to the other. The terminal then attaches under a new address, and later withdraws the old.
        An antenna that goes idle likewise keeps its address until its overlap has ended.
        """
        time_s, terminal, old, new, overlap_s = change
        beams, self._serving[terminal] = self.satellite[terminal], new
        if apart or (new == NOBODY and overlap_s):
            gone = [Attachment(a, old, NOBODY, 0.0) for a in self._addresses_of(terminal)]
            self._serials[terminal] = self._serials[terminal] + 1 & SERIAL_MASK
            if new != NOBODY:
                self._news += [
                    Attachment(a, NOBODY, new, 0.0) for a in self._addresses_of(terminal)
                ]
            self._at(time_s + overlap_s, lambda: self._news.extend(gone))
        else:
            self._news += [Attachment(a, old, new, overlap_s) for a in self._addresses_of(terminal)]
        if overlap_s:
            beams[int(beams[0] == old)] = new
            self._at(
                time_s + overlap_s * SWITCH_SHARE, partial(self._continue_handover, change, False)
            )
            self._at(time_s + overlap_s, partial(self._continue_handover, change, True))
        else:
            beams[:] = NOBODY
            beams[self.sending[terminal]] = new
            self._use_serial(terminal)

    def lose(self, terminal: int, beam: int) -> None:
        """Takes a beam down. The terminal then sends on its other beam, if that is up."""
        self.satellite[terminal, beam] = NOBODY
        if self.satellite[terminal, 1 - beam] != NOBODY:
            self.sending[terminal] = 1 - beam
            self._use_serial(terminal)

    def enter_area(self, now: float, terminal: int, area: int) -> None:
        """Starts a change of address if the terminal is in a new area.

        As in a handover, the new address is announced, then used, and then the old is withdrawn.
        """
        if terminal not in self._second_address and area != area_of(self.addresses[terminal]):
            new = self._second_address[terminal] = self._with_serial(
                terminal, address(terminal, area)
            )
            if self._serving[terminal] != NOBODY:
                self._news.append(Attachment(new, NOBODY, self._serving[terminal], 0.0))
            self._at(now + self._overlap_s * SWITCH_SHARE, partial(self._use_new_address, terminal))
            self._at(now + max(2 * self._overlap_s, 1), partial(self._withdraw, terminal))

    def _addresses_of(self, terminal: int) -> list[int]:
        second = self._second_address.get(terminal)
        return [self._with_serial(terminal, a) for a in (self.addresses[terminal], second) if a]

    def _with_serial(self, terminal: int, known: int) -> int:
        return known & ~(SERIAL_MASK << SERIAL_SHIFT) | self._serials[terminal] << SERIAL_SHIFT

    def _use_serial(self, terminal: int) -> None:
        """Has senders use the address that the serving satellite knows."""
        if (new := self._with_serial(terminal, self.addresses[terminal])) != self.addresses[
            terminal
        ]:
            self.addresses = list(self.addresses)
            self.addresses[terminal] = new

    def _at(self, time_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._due, (time_s, next(self._order), action))

    def _continue_handover(self, change: Change, breaks: bool) -> None:
        """Makes the terminal send on its new beam. With `breaks`, also takes the old beam down."""
        beams = self.satellite[change.terminal]
        if change.new in beams.tolist():  # unless the new satellite was lost meanwhile
            new_beam = int(beams[1] == change.new)
            self.sending[change.terminal] = new_beam
            self._use_serial(change.terminal)
            if breaks and beams[1 - new_beam] == change.old:
                beams[1 - new_beam] = NOBODY

    def _use_new_address(self, terminal: int) -> None:
        self.addresses, second = list(self.addresses), self._second_address
        self.addresses[terminal], second[terminal] = second[terminal], self.addresses[terminal]
        self._use_serial(terminal)

    def _withdraw(self, terminal: int) -> None:
        old = self._with_serial(terminal, self._second_address.pop(terminal))
        if self._serving[terminal] != NOBODY:
            self._news.append(Attachment(old, self._serving[terminal], NOBODY, 0.0))
