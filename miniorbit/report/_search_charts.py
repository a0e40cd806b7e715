"""Builds the chart of a search: each seed's runs, the target, and where each app crosses it."""

import html
import re

from miniorbit.report import _labels
from miniorbit.report._figures import Chart, Trace, axes, style_of
from miniorbit.report.study import Group, Study
from miniorbit.results._sweep_tables import Row, cell_value
from miniorbit.results.comparison import _passed_verdict, lookup

NOTE = (
    "Each thin line joins the runs of one seed. The dotted line is the target. A large mark is the "
    "mean of the seeds' crossings, and its bar is their interval."
)


def search_charts(study: Study) -> list[Chart]:
    """Return a chart for each key and figure that was searched."""
    searches: dict[tuple[str, str], list[Row]] = {}
    for row in study._found:
        searches.setdefault((row["key"], row["figure"]), []).append(row)
    return [_chart(study, *names, rows) for names, rows in searches.items()]


def _chart(study: Study, key: str, figure: str, found: list[Row]) -> Chart:
    apps = dict.fromkeys(row["app"] for row in found)
    data = [_runs(study, app, key, figure, found) for app in apps]
    data += [_crossing(study, row) for row in found if row["value"] is not None]
    layout = axes(_labels.heading(key), html.escape(figure))
    layout["meta"] = "sweep"  # charts.js puts it beside the table of means
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1}
    layout["shapes"] = [
        across | {"y0": target, "y1": target, "line": {"dash": "dot", "width": 1}}
        for target in sorted({row["target"] for row in found})
    ]
    name = f"find_{figure}_{key}".replace(".", "_")
    return Chart(name, f"The search for {figure}", NOTE, data, layout)


def _was_searched(study: Study, group: Group, found: Row) -> bool:
    """Whether the group has the search's app, and its numbers for the sweep's other keys."""
    values = dict(zip(study.keys, group.values, strict=True))
    setting = re.findall(r"([\w.]+) = ([^,]*)", found["setting"] or "")
    return group.app == found["app"] and all(
        values[key] == cell_value(text)
        for key, text in setting
        if isinstance(values.get(key), int | float)
    )


def _runs(study: Study, app: str, key: str, figure: str, found: list[Row]) -> Trace:
    """One app's runs, as a line for each seed and each searched setting of the other keys."""
    place = study.keys.index(key)
    lines: dict[object, list[tuple[float | None, float | None]]] = {}
    for group in (g for g in study.groups if any(_was_searched(study, g, row) for row in found)):
        value, others = group.values[place], group.values[:place] + group.values[place + 1 :]
        for run in group.runs if group.app == app and value is not None else ():
            if _passed_verdict(lookup(run.summary, "fidelity.verdict")):
                point = value, lookup(run.summary, figure)
                lines.setdefault((run.summary["seed"], others), []).append(point)
    points = [point for line in lines.values() for point in (*line, (None, None))]
    trace = style_of(study, app)
    trace["line"]["width"], trace["marker"]["size"] = 1, 4
    x, y = ([point[axis] for point in points] for axis in (0, 1))
    return trace | {"x": x, "y": y, "mode": "lines+markers", "opacity": 0.6}


def _crossing(study: Study, found: Row) -> Trace:
    trace, value = style_of(study, found["app"]), found["value"]
    trace["name"] += ", crossing"
    trace["marker"]["size"] = 12
    bar = {"array": [found["high"] - value], "arrayminus": [value - found["low"]]}
    return trace | {
        **{"x": [value], "y": [found["target"]], "mode": "markers", "showlegend": False},
        "error_x": bar | {"symmetric": False, "color": trace["marker"]["color"]},
    }
