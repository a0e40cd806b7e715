"""Finds the terminals that had no satellite."""

from collections.abc import Iterable

from miniorbit.ground.handover import Change
from miniorbit.ground.terminals import Terminals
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


def uncovered_by_name(
    changes: Iterable[Change], terminals: Terminals, end_s: float
) -> dict[str, float]:
    """Like `seconds_uncovered`, but leaves out PoPs and spare antennas, which need no satellite."""
    seconds = seconds_uncovered(changes, terminals.size, end_s)
    return by_name({n: seconds[n] for n in terminals.dishes.tolist() if n in seconds}, terminals)


def by_name(seconds: dict[int, float], terminals: Terminals) -> dict[str, float]:
    """Rounds the terminals' times, and gives them by name."""
    return {terminals.names[number]: round(total, 3) for number, total in seconds.items()}
