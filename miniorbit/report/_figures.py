"""What all the report's charts share: their record, each app's style, and their axes."""

import html
from typing import Any, NamedTuple

from miniorbit.report.study import Study

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe-Ito
DASHES = ("solid", "dash", "dot", "dashdot")
SYMBOLS = ("circle", "square", "diamond", "triangle-up", "x")
Trace = dict[str, Any]


class Chart(NamedTuple):
    """One chart: Plotly's `data` and `layout`, a title, a note, and a name for its SVG file."""

    name: str
    title: str
    note: str
    data: list[Trace]
    layout: dict[str, Any]
    pair: str | None = None
    """The two hosts that the chart is about. The page shows one pair's charts at a time."""


def style_of(study: Study, app: str) -> Trace:
    """Return the name, line and marker that stand for an app in every chart."""
    number = study.apps.index(app)
    colour = COLOURS[number % len(COLOURS)]
    return {
        "name": html.escape(app),  # Plotly reads tags in its labels
        "line": {"color": colour, "dash": DASHES[number % len(DASHES)], "width": 2},
        "marker": {"color": colour, "symbol": SYMBOLS[number % len(SYMBOLS)], "size": 8},
    }


def axes(x: str, y: str, **y_options: Any) -> dict[str, Any]:
    """Return a layout with these titles on its axes."""
    return {
        "xaxis": {"title": {"text": html.escape(x)}},
        "yaxis": {"title": {"text": y}, **y_options},
    }
