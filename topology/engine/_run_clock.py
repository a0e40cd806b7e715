"""The main process's side of the run's clock. clock_page.h explains the clock.

The main process is the user's own, so no library is preloaded into it. It reads the clock's page.
"""

import math
import mmap
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from miniorbit.errors import RunError
from miniorbit.ipc._waiting import COUNTERS_LEAD_S
from miniorbit.ipc.clock import Clock

from ..sandbox import _preload
from ..sandbox.namespaces import Sandbox
from .layout import _declarations, constant

NEVER = 2**63 - 1
ENGINE, ORBITS, SCHEDULE, FIRST_TRUNK, FIRST_THREAD = (
    constant(f"{name}_PART")
    for name in ("ENGINE", "ORBITS", "SCHEDULE", "FIRST_TRUNK", "FIRST_THREAD")
)
PATIENCE_S = 0.01
"""How far the clock may run while a thread that it waits for has work."""
PATIENCE_WITH_POLLS, MOST_PATIENCE_S = 0.05, 0.05
"""A policy that polls has a burst of work in each update interval, and acts on loads that are an
interval old. The clock gives its control plane this share of an interval, up to this time."""
CONGESTED_PATIENCE_S = 0.003
"""Such a policy reacts to overload, so while a link overflows, the clock has only this much."""
TCP_MARGIN_S = 0.035
"""Added to every patience while the kernel's TCP is sending. A short hitch makes only the packets
at the switches late, but a wait would delay every TCP packet that is under way."""
CONTROLLERS_TCP_MARGIN_S = 0.065
"""The controllers and the control proxy get this much more. All controllers compute at the same
instants, and their messages' way to the switches hides a part of their lateness: see _causes.py."""
STUCK_S, COMPUTING_S = 15, 60
"""A part hangs if it holds the run up for this long: while it is stopped, or while it computes."""
STORM_PATIENCE_S = 1
LONGEST_TICK_S = 0.25
SHORTEST_RETRY_S = 0.0005


class Stall(NamedTuple):
    """A time for which one part held the whole run up."""

    at_s: float
    """By the run's clock, as `time.monotonic()` gives it to the run's processes."""
    length_s: float
    part: str


class Stopwatch:
    """Adds up real time, but leaves out any time for which this process was itself stopped."""

    def __init__(self) -> None:
        self._read_at, self._total_s = time.monotonic(), 0.0

    def elapsed_s(self) -> float:
        """The time since the stopwatch was made. Call it several times a second."""
        before, self._read_at = self._read_at, time.monotonic()
        self._total_s += min(self._read_at - before, LONGEST_TICK_S)
        return self._total_s


class RunClock:
    """Makes the clock's page in a sandbox, before the processes that read it start."""

    def __init__(self, sandbox: Sandbox, *, waits: bool, slowdown: float) -> None:
        self.waits, self._slowdown, self._logs = waits, slowdown, sandbox.logs
        with sandbox.path(_preload.CLOCK_PAGE).open("w+b") as file:
            file.truncate(_declarations.sizeof("struct clock_page"))
            memory = mmap.mmap(file.fileno(), 0)
        self._page: Any = _declarations.from_buffer("struct clock_page *", memory)
        page = self._page
        page.limit_ns, page.epoch_ns = NEVER, time.time_ns() - time.monotonic_ns()
        page.parts_used = FIRST_THREAD
        page.urgent_patience_ns = page.control_patience_ns = self._ns(PATIENCE_S)
        page.congested_patience_ns = page.urgent_patience_ns
        page.tcp_margin_ns = self._ns(TCP_MARGIN_S) * waits
        page.controllers_tcp_margin_ns = self._ns(CONTROLLERS_TCP_MARGIN_S) * waits
        names = {
            ENGINE: "the shaper (link-engine)",
            ORBITS: "the thread that moves the orbits",
            SCHEDULE: "the thread that starts the traffic",
            **{FIRST_TRUNK + n: f"ovs-vswitchd{n or ''}" for n in range(constant("DOORBELLS"))},
        }
        for number, name in names.items():
            page.parts[number].name, page.parts[number].done_ns = name.encode(), NEVER
        if waits:
            _preload.offer(sandbox.pid, _preload.CLOCK_LINK)
        self._holding: tuple[int, ...] = ()
        self._held_for = Stopwatch()
        self._waited_before_s = 0.0  # before time 0
        self.met_storm = False
        self.hang = ""
        """Once a part hangs, the message that says so."""

    def start(self, notice_s: float, frame_patience_s: float) -> "SharedClock":
        """Sets time 0 a little ahead. A clock that can wait does so from now on.

        `frame_patience_s` is how long the switches may take for a frame, in real time.
        """
        page, now = self._page, self.read()
        clock = SharedClock(now + notice_s, self._slowdown, source=self)
        if page.may_wait:  # the waits so far belong to the set-up
            self._waited_before_s, page.stall_ns = time.monotonic() - now, 0
            for part in page.parts[0 : page.parts_used]:
                part.waited_ns = 0
        for part in (ORBITS, SCHEDULE):  # until their threads have started
            self.done_until(part, clock.zero)
        self._begin_waiting(frame_patience_s)
        return clock

    def expect_routers(self, frame_patience_s: float) -> None:
        """Lets the clock wait already, while routers converge before time 0.

        Each router writes its own switch's rules at its own moment, and each write costs Open
        vSwitch a pass over all bridges. With more patience, one pass serves many writes.
        """
        self._page.control_patience_ns = self._ns(MOST_PATIENCE_S)
        self._begin_waiting(frame_patience_s)

    def _begin_waiting(self, frame_patience_s: float) -> None:
        self._page.frame_patience_ns = round(1e9 * frame_patience_s)
        self._page.may_wait = self.waits

    def expect_polls(self, clock: Clock, interval_s: float) -> None:
        """Has the switches bring their counters up to date just before each poll of a policy."""
        patience_s = min(max(PATIENCE_S, PATIENCE_WITH_POLLS * interval_s), MOST_PATIENCE_S)
        self._page.control_patience_ns = self._ns(patience_s)
        self._page.congested_patience_ns = self._ns(CONGESTED_PATIENCE_S)
        self._page.refresh_ns = round(1e9 * clock.monotonic(interval_s - COUNTERS_LEAD_S))
        self._page.refresh_period_ns = self._ns(interval_s)

    def read(self) -> float:
        """What `time.monotonic()` gives now in the processes that follow the clock."""
        page = self._page
        limit_ns, offset_ns = page.limit_ns, page.offset_ns
        now_ns: int = time.monotonic_ns() - offset_ns
        return (min(now_ns, limit_ns) if page.may_wait else now_ns) / 1e9

    def done_until(self, part: int, until: float) -> None:
        """Says that ORBITS or SCHEDULE has no work before this time, which may be infinite."""
        self._page.parts[part].done_ns = NEVER if until == math.inf else round(1e9 * until)

    def promised(self, part: int) -> float:
        """The time that `done_until` was last given for this part."""
        done_ns: int = self._page.parts[part].done_ns
        return math.inf if done_ns == NEVER else done_ns / 1e9

    def waited_s(self) -> float:
        """The real time for which the clock has stood still since `start`."""
        waited_s = time.monotonic() - self.read() - self._waited_before_s
        return max(0.0, waited_s) if self.waits else 0.0

    def waited_for_s(self) -> dict[str, float]:
        """By the name of a part: the real time for which the clock has waited for it."""
        waited: dict[str, float] = {}
        for part in self._page.parts[0 : self._page.parts_used]:
            if part.waited_ns:
                name = _text(part.name)
                waited[name] = waited.get(name, 0) + part.waited_ns / 1e9
        return waited

    def longest_stall(self) -> Stall | None:
        """The longest time for which one part has held the run up."""
        page = self._page
        part = _text(page.stalled_part)
        if part == _text(
            page.parts[ENGINE].name
        ):  # it cannot tell whether the others ran meanwhile
            part += " or the whole machine"
        stall = Stall(page.stall_at_ns / 1e9, page.stall_ns / 1e9, part)
        return stall if page.stall_ns else None

    def check(self, stuck_s: float = STUCK_S) -> None:
        """Raises RunError if a part hangs. Call it several times a second."""
        page = self._page
        is_silent = time.monotonic_ns() - page.heartbeat_ns > 1e9 * LONGEST_TICK_S
        number = ENGINE if is_silent else page.holder
        holding = (number, page.heartbeat_ns if is_silent else page.held_at_ns)
        if holding != self._holding:
            self._holding, self._held_for = holding, Stopwatch()
        part = page.parts[number]
        computes = number in (ORBITS, SCHEDULE) or (number >= FIRST_THREAD and not part.is_stuck)
        patience_s = COMPUTING_S if computes else stuck_s
        if not self.hang and self._held_for.elapsed_s() > patience_s:
            how = "has been computing without a pause" if computes else "has done nothing"
            self.hang = (
                f"{_text(part.name)} hangs: it {how} for {patience_s:g} s; "
                f"the logs are in {self._logs}"
            )
        if self.hang:
            self.release()
            raise RunError(self.hang)

    @property
    def is_waiting(self) -> bool:
        """Whether the clock has started, and still waits for the machine."""
        return bool(self._page.may_wait)

    def give_up_on_storm(self) -> None:
        """Stops waiting for good, if packets that multiply have held the clock up.

        A storm grows until it fills every link, and the run would take hours to wait for it.
        """
        if self.waited_s() > STORM_PATIENCE_S:
            self.met_storm = True
            self.release()

    def release(self) -> None:
        """Lets the clock run on by itself after a failure, so that no program waits for ever."""
        if self._page.may_wait:
            offset_ns = round(1e9 * (time.monotonic() - self.read()))
            self._page.offset_ns = max(self._page.offset_ns, offset_ns)
            self._page.may_wait = False

    def _ns(self, scenario_s: float) -> int:
        return round(1e9 * scenario_s * self._slowdown)


@dataclass(frozen=True)
class SharedClock(Clock):
    """The scenario's time in the main process. Its "monotonic" times are the run's clock's."""

    source: RunClock = field(kw_only=True)

    def now(self) -> float:
        return self.at(self.source.read())

    def sleep_until(self, time_s: float) -> None:
        """Returns at this scenario time. Another thread must be calling `RunClock.check`."""
        while (left_s := (time_s - self.now()) * self.slowdown) > 0:
            time.sleep(max(left_s, SHORTEST_RETRY_S))


def done_until(clock: Clock, part: int, time_s: float) -> None:
    """Tells a waiting clock that ORBITS or SCHEDULE has no work before this scenario time."""
    if isinstance(clock, SharedClock):
        clock.source.done_until(part, clock.monotonic(time_s))


def _text(name: Any) -> str:
    text = _declarations.string(name)
    return text.decode(errors="replace") if isinstance(text, bytes) else text
