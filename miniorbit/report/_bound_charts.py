"""Draws the least possible drop rate as a line, for runs that were given `--bound`."""

import html
from typing import Any

from miniorbit.report import _labels
from miniorbit.report._figures import Chart, Trace, axes, style_of
from miniorbit.report.study import Group, Study

FIGURE, NAME = "least_drop_rate", "least possible"
LINE = {"color": "#57606a", "dash": "longdash", "width": 2}
NOTE = "The grey line is the least that any routing could drop, without buffers."


def bound_chart(study: Study) -> Chart:
    """Return the chart of the apps' drop rates beside the bound. It is empty without a bound."""
    summaries = {app: run.summary for app, run in study.shown.items()}
    bounds = [summary[FIGURE] for summary in summaries.values() if summary.get(FIGURE) is not None]
    data: list[Trace] = []
    if bounds and not study.is_sweep:
        for place, (app, summary) in enumerate(summaries.items()):
            style = style_of(study, app)
            bar = {"type": "bar", "x": [place], "y": [100 * (summary["drop_rate"] or 0)]}
            data.append({**bar, "name": style["name"], "marker": {"color": style["line"]["color"]}})
        across = {"x": [-0.5, len(summaries) - 0.5], "y": [100 * min(bounds)] * 2}
        data.append({**across, "name": NAME, "mode": "lines", "line": LINE})
    layout = axes("App", "Packets dropped (%)", rangemode="tozero")
    names = list(map(html.escape, summaries))
    layout["xaxis"] |= {"tickvals": list(range(len(names))), "ticktext": names}
    return Chart("bound", "Drop rate and the least possible", NOTE, data, layout)


def bound_lines(study: Study, groups: list[Group]) -> list[tuple[Trace, list[Group]]]:
    """Return a sweep's bound for each setting of the further keys: a line, and its points' runs."""
    series: dict[tuple[Any, ...], dict[Any, Group]] = {}
    for group in groups:
        if group.estimate(FIGURE):  # it is the same for all apps
            series.setdefault(group.values[1:], {}).setdefault(group.values[0], group)
    lines = []
    for others, by_value in series.items():
        points = list(by_value.values())
        if all(isinstance(value, int | float) for value in by_value):
            points.sort(key=lambda group: group.values[0])
        name = NAME + (f" ({_labels.choice(study.keys[1:], others)})" if others else "")
        marker = {"color": LINE["color"], "symbol": "star", "size": 8}
        lines.append(({"name": html.escape(name), "line": LINE, "marker": marker}, points))
    return lines
