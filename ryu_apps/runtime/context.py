"""What a controller process knows of its place in the emulation."""

import math
import os
import pickle
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TextIO

from miniorbit.ipc import messages
from miniorbit.ipc._named_messages import from_name
from miniorbit.ipc.clock import Clock
from miniorbit.ipc.wire import Wire
from miniorbit.routing.control._convergence import Ledger
from miniorbit.routing.interface.knowledge import Knowledge


class _WarmUpEnds:
    """The event of the alarm at the end of the scenario's `warmup_s`. No app gets it."""


@dataclass
class ControllerContext:
    """A controller's cluster, clock and connection to the control proxy. Its apps share it."""

    cluster: int
    knowledge: Knowledge
    directory: list[int]
    """Each terminal's layer 2 address, for answering ARP. It says nothing of satellites."""
    trailer_bytes: int
    """What the emulator adds to each frame, and so to the switches' counters."""
    wire: Wire
    clock: Clock = field(default_factory=lambda: Clock(time.monotonic()))
    is_successor: bool = False
    orbit_time: messages.OrbitTime = field(default_factory=messages.OrbitTime)
    counts: Counter[str] = field(default_factory=Counter)
    signalling: Callable[[], dict[str, int]] = dict
    """The policy's counts of control messages and their bytes. It is `dict` without a policy."""
    rule_log: TextIO | None = None
    listeners: list[Callable[[object], None]] = field(default_factory=list)
    """Called with each event that is not OpenFlow, and with the Clock once the run has started."""
    before_start: list[Callable[[], None]] = field(default_factory=list)
    """Each is called before time 0, and may wait until the apps are ready for traffic."""
    _before_finish: list[Callable[[], None]] = field(default_factory=list)
    _run_s: float = math.inf
    _flow_classes: tuple[int, ...] = ()
    _absent: set[int] = field(default_factory=set)
    """The cluster's bent pipes whose switches have not been started yet."""
    _ledger: Ledger = field(default_factory=Ledger)
    _warmup_s: float = 0
    _in_warm_up: dict[str, int] | None = field(default_factory=dict)
    """The signalling that is left out of the counts. It is None while the warm-up lasts."""
    _at_end: tuple[float, dict[str, int]] | None = None
    """The time at which the run ended, and the signalling until then."""

    def send(
        self,
        clusters: Sequence[int],
        event: object,
        _size: int | None = None,
        _deadline_s: float | None = None,
    ) -> None:
        """Sends an event to other controllers. Each gets it after the propagation delay."""
        data = pickle.dumps(event)
        self.wire.send_message(messages.SendToPeers(list(clusters), data, _size, _deadline_s))

    def wake(self, at_s: float, event: object) -> None:
        """Asks for the event to be passed to this controller's listeners at that scenario time."""
        self.wire.send_message(messages.WakeAt(at_s, pickle.dumps(event)))

    def tell(self, report: messages.ControllerReport | str, *values: object) -> None:
        """Reports to the emulation's main process. The report is not delayed.

        As in release 0.1, a report may also be given as its name and its values.
        """
        self.wire.send_message(from_name(report, *values) if isinstance(report, str) else report)

    def wait_for_turn(self) -> None:
        """Returns when this process may control its cluster. A successor may have to wait."""
        self.wire.send_message(messages.Register(self.cluster))
        self._inbox = self._messages()
        go: messages.Go = next(self._inbox)
        self.clock, self.is_successor = go.clock or self.clock, go.clock is not None
        self.orbit_time = go.orbit_time

    def listen(self) -> None:
        """Handles the control proxy's messages for as long as the process lives."""
        if self.is_successor:
            self._set_alarms_for_counting(self.clock.now())
            self._spread(self.clock)
        for message in self._inbox:
            match message:
                case messages.Deliver(event):
                    content = pickle.loads(event)
                    if isinstance(content, _WarmUpEnds):
                        self._in_warm_up = self.signalling()
                        continue
                    if isinstance(content, messages._RunEnds):
                        self._note_end(content)
                        continue
                    while isinstance(content, messages.Settle) and self.before_start:
                        self.before_start.pop()()
                    self._spread(content)
                case messages.Prepare(clock):
                    self.clock = clock
                case messages.Start(clock):
                    self.clock = clock
                    self._set_alarms_for_counting(0)
                    self._spread(clock)
                case messages.OrbitTime():
                    self.orbit_time = message
                case messages.Finish():
                    for call in self._before_finish:
                        call()
                    self._tell_counts(is_last=True)
                case messages.Die():
                    self._tell_counts(is_last=False)
                    os.kill(os.getpid(), signal.SIGKILL)

    def _tell_counts(self, *, is_last: bool) -> None:
        counts = {**self.counts, **self._counted_signalling(is_last)}
        self.tell(messages.Counts(counts, is_last, pickle.dumps(Ledger(self._ledger))))

    def _set_alarms_for_counting(self, now_s: float) -> None:
        if self._warmup_s > max(now_s, 0):
            self._in_warm_up = None
            self.wake(self._warmup_s, _WarmUpEnds())
        if math.isfinite(self._run_s):  # just ahead of an update that is due at the very end
            self.wake(self._run_s - 1e-6, messages._RunEnds(self._run_s, is_certain=False))

    def _note_end(self, end: messages._RunEnds) -> None:
        """The alarm marks the scenario's end exactly. The emulation's own word comes later, and
        matters only if the run was ended early, or went on at the prompt."""
        if self._at_end is None or (end.is_certain and end.at_s > self._at_end[0]):
            self._at_end = end.at_s, self.signalling()

    def _counted_signalling(self, is_last: bool) -> dict[str, int]:
        if (earlier := self._in_warm_up) is None:
            return {}
        # A controller that is killed cannot know whether the run goes on past the scenario's end.
        counts = self._at_end[1] if self._at_end and is_last else self.signalling()
        return {kind: count - earlier.get(kind, 0) for kind, count in counts.items()}

    def _spread(self, event: object) -> None:
        for listener in self.listeners:
            listener(event)

    def _messages(self) -> Iterator[Any]:
        while True:
            yield from self.wire.receive()


_current: list[ControllerContext] = []


def current() -> ControllerContext:
    """The context of this controller process. Raises RuntimeError outside an emulation."""
    if not _current:
        raise RuntimeError("this app runs only under `miniorbit emulate`")
    return _current[0]


def set_current(station: ControllerContext) -> None:
    """Sets the context that `current` returns in this process."""
    _current[:] = [station]
