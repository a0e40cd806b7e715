"""Builds a chart over time for each figure that a policy has recorded."""

import html
from collections.abc import Iterator

import numpy as np

from miniorbit.errors import some_of
from miniorbit.report._figures import Chart, axes, style_of
from miniorbit.report.study import Study
from miniorbit.results.reading import Run

MOST_CHARTS, MOST_POINTS = 12, 1000


def record_charts(study: Study, runs: dict[str, Run]) -> Iterator[Chart]:
    """Yield the charts. Each app's line is the mean of its controllers' records in each period."""
    tables = {app: run.tables["records"] for app, run in runs.items() if "records" in run.tables}
    if not tables:
        return
    names = sorted({name for table in tables.values() for name in table["name"]})
    period_s = max(
        max(run.scenario.routing.update_interval_s, run.summary["duration_s"] / MOST_POINTS)
        for run in (runs[app] for app in tables)
    )
    note = f"The mean of what all controllers recorded in each {period_s:.3g} s."
    if others := names[MOST_CHARTS:]:
        note += f" records.csv also has {some_of(others)}."
    columns = {
        app: (np.array(t["name"]), np.array(t["time_s"], float), np.array(t["value"], float))
        for app, t in tables.items()
    }
    for name in names[:MOST_CHARTS]:
        data = []
        for app, (row_names, times_s, values) in columns.items():
            if (rows := (row_names == name) & ~np.isnan(values)).any():
                _, period = np.unique(
                    np.floor(times_s[rows] / period_s + 1e-9), return_inverse=True
                )
                counts = np.bincount(period)
                x, y = (np.bincount(period, column[rows]) / counts for column in (times_s, values))
                mode = "lines" if len(counts) > 20 else "lines+markers"
                points = {"x": x.round(3).tolist(), "y": y.tolist(), "mode": mode}
                data.append(style_of(study, app) | points)
        layout = axes("Time (s)", html.escape(name))
        yield Chart(f"record_{name}", f"Recorded: {name}", note, data, layout)
