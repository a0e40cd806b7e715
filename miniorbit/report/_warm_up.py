"""Shades the warm-up in every chart over time."""

from collections.abc import Iterable

from miniorbit.report._figures import Chart
from miniorbit.results.reading import Run

TIME_AXIS = "Time (s)"
SHADE = {
    **{"type": "rect", "x0": 0, "yref": "paper", "y0": 0, "y1": 1, "layer": "below"},
    **{"fillcolor": "#eaeef2", "line": {"width": 0}},
    "label": {"text": "warm-up", "textposition": "top center", "font": {"color": "#57606a"}},
}


def with_warm_up(chart: Chart, runs: Iterable[Run]) -> Chart:
    """Return the chart, with the runs' warm-up marked if its x axis is the time."""
    warmup_s = max((run.summary.get("warmup_s", 0) for run in runs), default=0)
    if not warmup_s or chart.layout["xaxis"]["title"]["text"] != TIME_AXIS:
        return chart
    shapes = [*chart.layout.get("shapes", ()), SHADE | {"x1": warmup_s}]
    note = f"{chart.note} The shaded warm-up is left out of the figures.".strip()
    return chart._replace(layout=chart.layout | {"shapes": shapes}, note=note)
