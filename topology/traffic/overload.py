"""Notices when the machine has fallen so far behind that a run is not worth going on with."""

import math
import statistics
import time

from ..options import MAX_SLOWDOWN
from ..parts import EmulationParts

HOPELESS_S = 2  # in scenario time; the verdict's limits are 10 ms for packets, 250 ms for control
LATE_S = 0.25
PATIENCE_S = 3  # in real time, for the machine to catch up after a stall
RECENT_PROBES = 10
MARGIN = 1.5


class OverloadWatch:
    """Looks at how late the shaper, the orbits and the control messages are."""

    def __init__(self, emulation: EmulationParts) -> None:
        self._emulation = emulation
        self._late_since: float | None = None
        self._last_on_time_s = 0.0
        self.has_been_late = False
        """Whether the machine has been so late that it may still have a backlog of messages."""

    def behind_s(self) -> float:
        """How far the latest part is behind the clock, in scenario time."""
        emulation = self._emulation
        packets_s = int(emulation.engine.tables.header["behind_ns"]) / 1e9
        lags_ms = emulation.control_plane.lag_ms[-RECENT_PROBES:] or [0]
        updates_ms = emulation.orbits.lateness_ms[-1:] or [0]
        others_s = max(statistics.median(lags_ms), *updates_ms) / 1000
        return max(packets_s / emulation.options.slowdown, others_s)

    def is_hopeless(self) -> bool:
        """Whether the machine has been far behind for a while. Call it several times a second."""
        behind_s = self.behind_s()
        if behind_s < LATE_S:
            self._last_on_time_s = self._emulation.clock.now()
        else:
            self.has_been_late = True
        if behind_s < HOPELESS_S:
            self._late_since = None
            return False
        self._late_since = self._late_since or time.monotonic()
        return time.monotonic() - self._late_since > PATIENCE_S

    def needed_slowdown(self) -> int:
        """A slowdown that should hold, going by how fast the machine has been losing ground."""
        passed_s = max(self._emulation.clock.now() - self._last_on_time_s, 1e-3)
        speed = max(1 - self.behind_s() / passed_s, 0.1)
        return min(math.ceil(MARGIN * self._emulation.options.slowdown / speed), MAX_SLOWDOWN)
