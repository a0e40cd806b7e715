"""The convergence time: its table, and its figures in the summary."""

from collections.abc import Iterator, Sequence
from typing import Any

from miniorbit.measurements import Measurements
from miniorbit.routing.interface._causes import KINDS
from miniorbit.world import World

COLUMNS = "time_s kind cluster rules convergence_ms"


def rows(_: World, measured: Measurements) -> Iterator[tuple[object, ...]]:
    """A row for each change in the network that led to rules."""
    return iter(measured._convergence or ())


def summary(measured: Measurements, from_s: float = 0) -> dict[str, Any] | None:
    """The figures of the changes from this time on, also by kind. None without a policy."""
    if measured._convergence is None:
        return None
    changes = [row for row in measured._convergence if not from_s or row[0] >= from_s]
    by_kind = {kind: [row[-1] for row in changes if row[1] == kind] for kind in KINDS}
    return {
        **_figures([row[-1] for row in changes]),
        "by_kind": {kind: _figures(times_ms) for kind, times_ms in by_kind.items() if times_ms},
    }


def _figures(times_ms: Sequence[float]) -> dict[str, float | None]:
    mean = round(sum(times_ms) / len(times_ms), 4) if times_ms else None
    return {"mean": mean, "max": max(times_ms, default=None), "count": len(times_ms)}
