"""Turns the rows of queues.csv into a series for each of the busiest queues, for charts."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from miniorbit._queue_log import MOST_QUEUES, QueueSample
from miniorbit.world import World
from miniorbit.world._queues import Queues

COLUMNS = ("time_s", "kind", "subject", *QueueSample._fields[2:])
LEAST_DELAY_MS = 0.5  # a queue that stays below this, and drops and marks nothing, gets no series
NAMES = {
    "uplink": "uplink of sat{}",
    "downlink": "downlink of sat{}",
    "up": "{}'s link, up",
    "down": "{}'s link, down",
    "access_up": "{}'s access link, up",
    "access_down": "{}'s access link, down",
}


class QueueSeries(NamedTuple):
    """One queue over time. A value is None where a sample had no room for the queue."""

    name: str
    times_s: list[float]
    delay_ms: list[float | None]
    drops: list[int | None]
    marks: list[int | None]


def queue_rows(world: World, samples: Iterable[QueueSample]) -> list[tuple[Any, ...]]:
    """The rows of queues.csv."""
    describe = Queues(world).describe
    return [(time_s, *describe(row), *figures) for time_s, row, *figures in samples]


def busiest_queues(
    rows: Iterable[Sequence[Any]], times_s: Iterable[float], most: int
) -> tuple[list[QueueSeries], int]:
    """The queues with the most drops and marks, then the most waiting, and how many are left out.

    `times_s` are further times of samples, at which no queue may have been busy.
    """
    by_queue: dict[tuple[str, str], dict[float, Mapping[str, Any]]] = defaultdict(dict)
    for cells in rows:
        row = dict(zip(COLUMNS, cells, strict=True))
        row["drops"] = row["buffer_drops"] + row["aqm_drops"]
        by_queue[row["kind"], row["subject"]][row["time_s"]] = row
    listed = Counter(time_s for own in by_queue.values() for time_s in own)
    times = sorted({*listed, *times_s})

    def weight(queue: tuple[str, str]) -> tuple[int, float]:
        own = by_queue[queue].values()
        waited_ms = sum(row["packets"] * (row["delay_ms"] or 0) for row in own)
        return sum(row["drops"] + row["ecn_marks"] for row in own), waited_ms

    def column(queue: tuple[str, str], name: str) -> list[Any]:
        own = by_queue[queue]
        return [own[t][name] if t in own else 0 if listed[t] < MOST_QUEUES else None for t in times]

    busy = [
        queue
        for queue, own in by_queue.items()
        if weight(queue)[0] or any((row["delay_ms"] or 0) >= LEAST_DELAY_MS for row in own.values())
    ]
    found = [
        QueueSeries(
            _name(*queue), times, *(column(queue, c) for c in ("delay_ms", "drops", "ecn_marks"))
        )
        for queue in sorted(busy, key=weight, reverse=True)[:most]
    ]
    return found, len(busy) - len(found)


def _name(kind: str, subject: str) -> str:
    return (
        "sat{} to sat{}".format(*subject.split()) if kind == "isl" else NAMES[kind].format(subject)
    )
