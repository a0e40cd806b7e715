"""The emulator's clock, which all of a run's processes share."""

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """Converts between scenario time and the machine's monotonic clock."""

    zero: float
    """The value of `time.monotonic()` at scenario time 0."""
    slowdown: float = 1.0
    """Real seconds per scenario second."""
    held: bool = False
    """While the controllers install their first rules, the clock stops just short of 0."""

    def now(self) -> float:
        """Return the current scenario time, in seconds."""
        time_s = self.at(time.monotonic())
        return min(time_s, -1e-3) if self.held else time_s

    def at(self, monotonic: float) -> float:
        """Return the scenario time at which `time.monotonic()` has this value."""
        return (monotonic - self.zero) / self.slowdown

    def monotonic(self, time_s: float) -> float:
        """Return the value of `time.monotonic()` at this scenario time."""
        return self.zero + time_s * self.slowdown
