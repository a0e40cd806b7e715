"""When to probe the lag that the machine adds to a control round trip."""

import random
from collections.abc import Callable

WANTED_PROBES = 1000  # in a run, so that ten lie beyond the 99th percentile
FEWEST_PER_S, MOST_PER_S = 4, 25  # in the whole constellation
PATIENCE_S = 0.25  # the verdict's limit; a probe that is older at the end counts as unanswered


class ProbeSchedule:
    """The random times of one prober's probes, and the probes that still await their answer."""

    def __init__(self, seed: int, probers: int, run_s: float) -> None:
        self._random, self._probers, self._run_s = random.Random(seed), probers, run_s
        self.pending: dict[int, float] = {}
        """By transaction id: the scenario time at which the probe was due."""

    def after(self, due_s: float) -> float:
        """When the probe after this one is due.

        That does not depend on when this one was really sent. Otherwise a long delay would spoil
        only one sample, however many should have been taken meanwhile.
        """
        per_s = min(max(WANTED_PROBES / max(self._run_s, due_s), FEWEST_PER_S), MOST_PER_S)
        return due_s + self._random.uniform(0, 2 * self._probers / per_s)

    def give_up(self, now_s: float, report_lag: Callable[[float], None]) -> int:
        """Reports each overdue probe with its age in ms, and returns how many there were."""
        ages_s = [now_s - due_s for due_s in self.pending.values() if now_s - due_s > PATIENCE_S]
        self.pending.clear()
        for age_s in ages_s:
            report_lag(1000 * age_s)
        return len(ages_s)
