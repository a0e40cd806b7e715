"""Builds a sweep's charts: the means over the seeds, against the first varied key."""

import html
import math
from typing import Any

from miniorbit.report import _labels
from miniorbit.report._bound_charts import FIGURE, NOTE, bound_lines
from miniorbit.report._figures import DASHES, Chart, Trace, axes, style_of
from miniorbit.report._record_charts import MOST_CHARTS
from miniorbit.report._search_charts import search_charts
from miniorbit.report.study import Group, Study

ONE_SEED = "Each point is a single run, so there are no confidence intervals."


def sweep_charts(study: Study) -> list[Chart]:
    """Return the charts of the searches and of the main figures, if any key was varied."""
    if not study.keys:
        return []
    return [
        *search_charts(study),
        _against_key(study, "drop_rate", "Drop rate", "Packets dropped (%)"),
        _against_key(study, "latency_ms.mean", "Latency", "Mean latency (ms)"),
        _against_key(
            study, "sessions.within_budget", "Sessions within budget", "Share of sessions"
        ),
        *(
            _against_key(study, figure, f"Recorded {name}", f"Mean of {name}")
            for figure, name in list(study._recorded.items())[:MOST_CHARTS]
        ),
    ]


def _against_key(study: Study, figure: str, title: str, label: str) -> Chart:
    """Chart a figure of the summary against the first varied key."""
    logarithmic = figure == "drop_rate"
    series: dict[tuple[str, tuple[Any, ...]], list[Group]] = {}
    # A search runs a seed only near its own crossing, so a mean of some seeds would be biased.
    seeds = {row["app"]: row["seeds"] for row in study._found}
    whole = [group for group in study.groups if len(group.runs) >= seeds.get(group.app, 0)]
    for group in whole:
        if group.estimate(figure):
            series.setdefault((group.app, group.values[1:]), []).append(group)
    lines: list[tuple[Trace, list[Group], str]] = []
    for number, ((app, others), groups) in enumerate(series.items()):
        trace = style_of(study, app)
        if others:
            trace["name"] += html.escape(f" ({_labels.choice(study.keys[1:], others)})")
            trace["line"]["dash"] = DASHES[number % len(DASHES)]
        lines.append((trace, groups, figure))
    bounds = bound_lines(study, whole) if figure == "drop_rate" else []
    data, any_zero = [], False
    for trace, groups, drawn in [*lines, *((*line, FIGURE) for line in bounds)]:
        estimates = [estimate for group in groups if (estimate := group.estimate(drawn))]
        floors = [1 / max(1, sum(r.summary["packets_sent"] for r in g.runs)) for g in groups]
        means = [
            max(e.mean, floor * logarithmic) for e, floor in zip(estimates, floors, strict=True)
        ]
        margins = [estimate.margin or 0 for estimate in estimates]
        below = [min(m, y - f) for m, y, f in zip(margins, means, floors, strict=True)]
        if figure in study._recorded:  # it may be below 0
            means, below = [estimate.mean for estimate in estimates], margins
        any_zero |= logarithmic and not all(e.mean for e in estimates)
        symbol = trace["marker"]["symbol"]
        trace["marker"]["symbol"] = [
            symbol + "-open" * (logarithmic and not e.mean) for e in estimates
        ]
        bars = {"array": margins, "arrayminus": below, "symmetric": False, "thickness": 1}
        x = [_x_value(group) for group in groups]
        data.append({**trace, "x": x, "y": means, "mode": "lines+markers", "error_y": bars})
    has_seeds = any(len(group.runs) > 1 for group in study.groups)
    note = "Bars are 95% confidence intervals over the seeds." if has_seeds else ONE_SEED
    note += " Values that only some seeds tried are left out." * (len(whole) < len(study.groups))
    note += " An open mark means no drops, and is drawn where one drop would be." * any_zero
    note += f" {NOTE}" * bool(bounds)
    axis = _percent_axis(data) if logarithmic and data else {"rangemode": "tozero"}
    if figure == "sessions.within_budget":
        axis = {"range": [0, 1.05], "tickformat": ".0%"}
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
