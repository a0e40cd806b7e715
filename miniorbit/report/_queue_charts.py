"""Builds the charts of the busiest queues' delays, drops and ECN marks, over time."""

import html
from collections.abc import Iterator

from miniorbit.errors import _counted
from miniorbit.report._figures import COLOURS, DASHES, Chart, Trace, axes, style_of
from miniorbit.report.study import Study
from miniorbit.results._queues import COLUMNS, QueueSeries, busiest_queues
from miniorbit.results.reading import Run

MOST_SERIES = 4  # in all; but each app gets at least one
# Each row has a field of `QueueSeries`, a title, and the axis's label.
KINDS = (
    ("delay_ms", "Queueing delay", "Mean wait of a packet (ms)"),
    ("drops", "Drops at queues", "Packets since the last sample"),
    ("marks", "ECN marks", "Packets since the last sample"),
)


def queue_charts(study: Study, runs: dict[str, Run]) -> Iterator[Chart]:
    """Yield a chart for each figure that is not 0 throughout. Older runs have no queues.csv."""
    styled: list[tuple[Trace, QueueSeries]] = []
    notes = ["The queues with the most drops and marks, and then those with the most waiting."]
    for app, run in runs.items():
        if "queues" not in run.tables:
            continue
        rows = zip(*(run.tables["queues"][column] for column in COLUMNS), strict=True)
        times_s = run.tables.get("link_loads", {}).get("time_s", [])
        found, left_out = busiest_queues(rows, times_s, max(1, MOST_SERIES // len(runs)))
        for rank, queue in enumerate(found):
            colour = style_of(study, app)["line"]["color"] if len(runs) > 1 else COLOURS[rank]
            name = html.escape(f"{app}: " * (len(runs) > 1) + queue.name, quote=False)
            line = {"color": colour, "dash": DASHES[rank], "width": 2}
            styled.append(({"name": name, "line": line, "mode": "lines"}, queue))
        if left_out:
            notes.append(f"Under {app}, queues.csv has {_counted(left_out, 'other busy queue')}.")
    for field, title, label in KINDS:
        data = [
            style | {"x": queue.times_s, "y": values}
            for style, queue in styled
            if any(values := getattr(queue, field))
        ]
        layout = axes("Time (s)", label, rangemode="tozero")
        yield Chart(f"queue_{field}", title, " ".join(notes), data, layout)
