"""Finds the terminals that had no satellite."""

from collections.abc import Iterable

from miniorbit.ground.handover import Change
from miniorbit.space.constellation import NOBODY


def seconds_uncovered(changes: Iterable[Change], terminals: int, end_s: float) -> dict[int, float]:
    """How long each terminal had no satellite before `end_s`. Omits terminals that had no gap."""
    since = dict.fromkeys(range(terminals), 0.0)
    total = [0.0] * terminals
    for change in changes:
        total[change.terminal] += change.time_s - since.pop(change.terminal, change.time_s)
        if change.new == NOBODY:
            since[change.terminal] = change.time_s
    for terminal, time_s in since.items():
        total[terminal] += end_s - time_s
    return {terminal: seconds for terminal, seconds in enumerate(total) if seconds > 0}
