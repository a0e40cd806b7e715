"""Builds a sweep's charts: the means over the seeds, against the first varied key."""

import html
import math
from typing import Any

from miniorbit.report import _labels
from miniorbit.report._figures import DASHES, Chart, Trace, axes, style_of
from miniorbit.report.study import Group, Study


def sweep_charts(study: Study) -> list[Chart]:
    """Return the charts of the drop rate and of the latency, if any key was varied."""
    if not study.keys:
        return []
    return [
        _against_key(study, "drop_rate", "Drop rate", "Packets dropped (%)"),
        _against_key(study, "latency_ms.mean", "Latency", "Mean latency (ms)"),
    ]


def _against_key(study: Study, figure: str, title: str, label: str) -> Chart:
    """Chart a figure of the summary against the first varied key."""
    logarithmic = figure == "drop_rate"
    series: dict[tuple[str, tuple[Any, ...]], list[Group]] = {}
    for group in study.groups:
        if group.estimate(figure):
            series.setdefault((group.app, group.values[1:]), []).append(group)
    data, any_zero = [], False
    for number, ((app, others), groups) in enumerate(series.items()):
        estimates = [estimate for group in groups if (estimate := group.estimate(figure))]
        floors = [1 / max(1, sum(r.summary["packets_sent"] for r in g.runs)) for g in groups]
        means = [
            max(e.mean, floor * logarithmic) for e, floor in zip(estimates, floors, strict=True)
        ]
        margins = [estimate.margin or 0 for estimate in estimates]
        below = [min(m, y - f) for m, y, f in zip(margins, means, floors, strict=True)]
        trace = style_of(study, app)
        if others:
            trace["name"] += html.escape(f" ({_labels.choice(study.keys[1:], others)})")
            trace["line"]["dash"] = DASHES[number % len(DASHES)]
        any_zero |= logarithmic and not all(e.mean for e in estimates)
        symbol = trace["marker"]["symbol"]
        trace["marker"]["symbol"] = [symbol + "-open" * (not e.mean) for e in estimates]
        bars = {"array": margins, "arrayminus": below, "symmetric": False, "thickness": 1}
        x = [_x_value(group) for group in groups]
        data.append({**trace, "x": x, "y": means, "mode": "lines+markers", "error_y": bars})
    has_seeds = any(len(group.runs) > 1 for group in study.groups)
    note = "Bars are 95% confidence intervals over the seeds." * has_seeds
    note += " An open mark means no drops, and is drawn where one drop would be." * any_zero
    axis = _percent_axis(data) if logarithmic and data else {"rangemode": "tozero"}
    layout = axes(_labels.heading(study.keys[0]), label, **axis)
    layout["meta"] = "sweep"  # charts.js puts it beside the table of means
    if not all(isinstance(x, int | float) for trace in data for x in trace["x"]):
        layout["xaxis"]["type"] = "category"
    words = _labels.words_and_unit(study.keys[0])[0]
    title += f" against {'load' if study.keys[0] == 'traffic.sessions' else words}"
    return Chart(figure.replace(".", "_"), title, note.strip(), data, layout)


def _percent_axis(data: list[Trace]) -> dict[str, Any]:
    """Return a logarithmic axis that holds these shares and their bars, with ticks in percent."""
    lowest = min(y for trace in data for y in trace["y"])
    highest = max(
        y + bar for t in data for y, bar in zip(t["y"], t["error_y"]["array"], strict=True)
    )
    top = min(math.ceil(math.log10(highest)), 0)
    powers = range(min(math.floor(math.log10(lowest)), top - 1), top + 1)
    return {
        "type": "log",
        "range": [powers[0] - 0.1, top + 0.1],
        "tickvals": [10.0**power for power in powers],
        "ticktext": [f"{10.0**power:.{max(0, -2 - power)}%}" for power in powers],
    }


def _x_value(group: Group) -> Any:
    """Return a group's value of the first varied key: a number, or else text."""
    value = group.values[0]
    return value if type(value) in (int, float) else html.escape(_labels.value_text(value))
