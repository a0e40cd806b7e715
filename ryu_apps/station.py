"""What a controller process knows of its place in the emulation."""

import os
import pickle
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TextIO

from miniorbit.clock import Clock
from miniorbit.routing.knowledge import Knowledge
from miniorbit.wire import Wire


@dataclass
class Station:
    cluster: int
    knowledge: Knowledge
    directory: list[int]
    """Each terminal's layer 2 address, for answering ARP. It says nothing of satellites."""
    trailer_bytes: int
    """What the emulator adds to each frame, and so to the switches' counters."""
    wire: Wire
    clock: Clock = field(default_factory=lambda: Clock(time.monotonic()))
    is_successor: bool = False
    orbit_time: tuple[float, float | None] = (0.0, None)
    """How far the orbits are behind the clock, and since when they are paused, if they are."""
    counts: Counter[str] = field(default_factory=Counter)
    signalling: Callable[[], dict[str, int]] = dict
    """The policy's counts of control messages and their bytes. It is `dict` without a policy."""
    rule_log: TextIO | None = None
    listeners: list[Callable[[object], None]] = field(default_factory=list)
    """Called with each event that is not OpenFlow, and with the Clock once the run has started."""

    def send(self, clusters: Sequence[int], event: object) -> None:
        self.wire.send("send", list(clusters), pickle.dumps(event))

    def wake(self, at_s: float, event: object) -> None:
        self.wire.send("wake", at_s, pickle.dumps(event))

    def tell(self, *message: object) -> None:
        """To the emulation itself, with no delay."""
        self.wire.send("tell", *message)

    def wait_for_turn(self) -> None:
        self.wire.send("hello", self.cluster)
        self._inbox = self._messages()
        _, clock, self.orbit_time = next(self._inbox)
        self.clock, self.is_successor = clock or self.clock, clock is not None

    def listen(self) -> None:
        """Never returns."""
        if self.is_successor:
            self._spread(self.clock)
        for kind, *content in self._inbox:
            if kind == "event":
                self._spread(pickle.loads(content[0]))
            elif kind == "start":
                self.clock = content[0]
                self._spread(self.clock)
            elif kind == "prepare":
                self.clock = content[0]
            elif kind == "orbit_time":
                self.orbit_time = content[0]
            else:
                counts = {**self.counts, **self.signalling()}
                self.tell("last_counts" if kind == "finish" else "counts", counts)
                if kind == "die":
                    os.kill(os.getpid(), signal.SIGKILL)

    def _spread(self, event: object) -> None:
        for listener in self.listeners:
            listener(event)

    def _messages(self) -> Iterator[Any]:
        while True:
            yield from self.wire.receive()


_current: list[Station] = []


def current() -> Station:
    if not _current:
        raise RuntimeError("this app runs only under `miniorbit emulate`")
    return _current[0]


def settle(station: Station) -> None:
    _current[:] = [station]
