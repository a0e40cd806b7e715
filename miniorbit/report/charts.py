"""Builds the report's charts, as Plotly figures that charts.js draws."""

import html
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.errors import InputError
from miniorbit.files.pings import Pings
from miniorbit.measurements import CAUSES
from miniorbit.report.study import Group, Study
from miniorbit.results.comparison import lookup
from miniorbit.results.reading import Run
from miniorbit.routing.control.signalling import KINDS

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe-Ito
DASHES = ("solid", "dash", "dot", "dashdot")
SYMBOLS = ("circle", "square", "diamond", "triangle-up", "x")
BIN_MS = 5
MOST_SERIES, MOST_POINTS = 24, 4000
STARLINK_UTC_S = 12  # Starlink reconfigures at this second of each minute, and every 15 s after
UNIX_TIMES_FROM_S = 1e9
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


def charts(study: Study, measured: Pings | None = None) -> list[Chart]:
    """Return all the charts for which the study has data, in the order of the page.

    The `measured` pings are laid over the first chart of round trips.
    """
    runs = {app: run for app, run in study.shown.items() if "latency" in run.tables}
    found = [
        _latency(study, runs),
        *(_against_load(study, "drop_rate", "Packets dropped (share)") for _ in study.keys[:1]),
        *(_against_load(study, "latency_ms.mean", "Mean latency (ms)") for _ in study.keys[:1]),
        _causes(study),
        _signalling(study),
        *_over_time(study, runs),
    ]
    if measured is not None:
        _lay_over(measured, found, runs)
    return [chart for chart in found if chart.data]


def _lay_over(measured: Pings, found: list[Chart], runs: dict[str, Run]) -> None:
    """Add measured round trips to the first ping's chart, with the two clocks' periods in step."""
    chart = next((chart for chart in found if chart.name.startswith("ping") and chart.data), None)
    if chart is None:
        raise InputError("--measured needs a run with pings")
    run, (sent_s, rtt_ms) = next(iter(runs.values())), measured
    times_s, note = sent_s - sent_s[0], " The measured pings start at time 0."
    if (marks := _reconfigurations(run, None)) and sent_s[0] > UNIX_TIMES_FROM_S:
        slot_s = run.scenario.access.reconfiguration_s or 1
        times_s -= (STARLINK_UTC_S - sent_s[0] - marks[0]) % slot_s
        note = " The measured pings are shifted so that Starlink's reconfigurations fall on ours."
    shown = np.flatnonzero(
        (times_s >= 0) & (times_s <= run.summary["duration_s"]) & np.isfinite(rtt_ms)
    )
    shown = shown[:: 1 + len(shown) // MOST_POINTS]
    points = {"x": times_s[shown].round(3).tolist(), "y": rtt_ms[shown].tolist()}
    chart.data.append(
        {"name": "measured", "mode": "markers", "marker": {"color": "#000", "size": 3}, **points}
    )
    found[found.index(chart)] = chart._replace(note=chart.note + note)


def latency_shares(run: Run, bin_ms: float = BIN_MS) -> Floats:
    """Return a run's latency histogram, as the share that falls into each bin of `bin_ms`.

    It counts the sessions' mean latencies, as the IDLB paper does. In a run without such means, it
    counts the packets' latencies.
    """
    means = [ms for ms in run.tables["sessions"]["latency_ms"] if ms is not None]
    table = run.tables["latency"]
    values, weights = (means, None) if means else (table["latency_ms"], table["packets"])
    counts = np.bincount((np.array(values) / bin_ms).astype(np.int64), weights, minlength=1)
    shares: Floats = counts / max(counts.sum(), 1)
    return shares


def intersection(one: Floats, other: Floats) -> float:
    """Return the overlap of two histograms of shares: 1 if they are equal, 0 if disjoint."""
    size = min(len(one), len(other))
    return float(np.minimum(one[:size], other[:size]).sum())


def _style(study: Study, app: str) -> Trace:
    number = study.apps.index(app)
    colour = COLOURS[number % len(COLOURS)]
    return {
        "name": html.escape(app),  # Plotly reads tags in its labels
        "line": {"color": colour, "dash": DASHES[number % len(DASHES)], "width": 2},
        "marker": {"color": colour, "symbol": SYMBOLS[number % len(SYMBOLS)], "size": 8},
    }


def _bars(study: Study, app: str, labels: Any, values: Any) -> Trace:
    style = _style(study, app)
    marker = {"color": style["marker"]["color"]}
    return {"type": "bar", "name": style["name"], "marker": marker, "x": labels, "y": values}


def _axes(x: str, y: str, **y_options: Any) -> dict[str, Any]:
    return {
        "xaxis": {"title": {"text": html.escape(x)}},
        "yaxis": {"title": {"text": y}, **y_options},
    }


def _latency(study: Study, runs: dict[str, Run]) -> Chart:
    shares = {app: s for app, run in runs.items() if (s := latency_shares(run)).any()}
    what = "sessions" if any(run.summary.get("sessions") for run in runs.values()) else "packets"
    data = [
        {
            **_style(study, app),
            "x": [BIN_MS * n for n in range(len(share) + 1)],
            "y": [*(100 * share).round(4).tolist(), 0],
            "mode": "lines",
            "fill": "tozeroy",
        }
        for app, share in shares.items()
    ]
    for trace in data:
        trace["line"] |= {"shape": "hv", "dash": "solid"}
        trace["fillcolor"] = trace["line"]["color"] + "30"
    overlaps = [
        f"{one} and {other}: {intersection(shares[one], shares[other]):.2f}"
        for one, other in itertools.combinations(list(shares)[:4], 2)
    ]
    note = f"Bins of {BIN_MS} ms." + f" Intersection of {'; '.join(overlaps)}." * bool(overlaps)
    x = "Mean latency of a session (ms)" if what == "sessions" else "Latency (ms)"
    return Chart("latency", "Latency", note, data, _axes(x, f"Share of {what} (%)"))


def _against_load(study: Study, figure: str, label: str) -> Chart:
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
        trace = _style(study, app)
        if others:
            trace["name"] += html.escape(f" ({', '.join(map(str, others))})")
            trace["line"]["dash"] = DASHES[number % len(DASHES)]
        any_zero |= logarithmic and not all(e.mean for e in estimates)
        symbol = trace["marker"]["symbol"]
        trace["marker"]["symbol"] = [symbol + "-open" * (not e.mean) for e in estimates]
        bars = {"array": margins, "arrayminus": below, "symmetric": False, "thickness": 1}
        x = [_x_value(group) for group in groups]
        data.append({**trace, "x": x, "y": means, "mode": "lines+markers", "error_y": bars})
    note = "Bars are 95% confidence intervals over the seeds." if study.is_sweep else ""
    note += " An open mark stands for none, at one packet of all sent." * any_zero
    x_label = study.keys[0]
    axis = {"type": "log", "exponentformat": "power", "dtick": 1} if logarithmic else {}
    layout = _axes("Sessions" if x_label == "traffic.sessions" else x_label, label, **axis)
    if logarithmic and data:
        powers = np.log10(
            [
                y + m
                for t in data
                for y, b in zip(t["y"], t["error_y"]["array"], strict=True)
                for m in (0, b)
            ]
        )
        layout["yaxis"]["range"] = [
            float(np.floor(powers.min())),
            float(np.ceil(powers.max())) + 0.1,
        ]
    against = "load" if "sessions" in x_label else x_label
    title = f"{'Drop rate' if logarithmic else 'Latency'} against {against}"
    return Chart(figure.replace(".", "_"), title, note.strip(), data, layout)


def _x_value(group: Group) -> Any:
    """Return a group's value of the first varied key."""
    return html.escape(value) if isinstance(value := group.values[0], str) else value


def _causes(study: Study) -> Chart:
    drops = {app: run.summary["drops"] for app, run in study.shown.items()}
    causes = [cause for cause in CAUSES if any(counts.get(cause) for counts in drops.values())]
    labels = [cause.replace("_", " ").replace("isl", "ISL") for cause in causes]
    data = [
        _bars(study, app, labels, [counts.get(cause, 0) for cause in causes])
        | {"texttemplate": "%{y:,}", "textposition": "outside", "cliponaxis": False}
        for app, counts in drops.items()
        if causes
    ]
    return Chart("drops", "Drops by cause", "", data, _axes("Cause", "Packets"))


def _signalling(study: Study) -> Chart:
    data: list[Trace] = []
    formula: dict[str, int] = {}
    for app, run in study.shown.items():
        if total := sum((counted := lookup(run.summary, "signalling.counted") or {}).values()):
            per_update = (lookup(run.summary, "signalling.counted_per_update") or 0) / total
            values = [round(counted.get(kind, 0) * per_update, 1) for kind in KINDS]
            data.append(
                _bars(
                    study,
                    app,
                    [kind.replace("_", "<br>", 1).replace("_", " ") for kind in KINDS],
                    values,
                )
            )
            formula = formula or run.summary["signalling"]["formula_per_update"]
    note = (
        "Counted as it happened. The paper's formula gives {idlb:,} for IDLB, {idlb_sharing:,} "
        "with state shared between clusters, and {central:,} for a central controller."
    )
    layout = _axes("Kind of message", "Packet-hops per update")
    return Chart("signalling", "Signalling", note.format(**formula) if data else "", data, layout)


def _over_time(study: Study, runs: dict[str, Run]) -> Iterator[Chart]:
    """Yield the charts of each ping's RTT, and each flow's throughput and TCP state, over time."""
    for table, owners, key, column, title, label in (
        ("pings", "pings", "ping", "rtt_ms", "Round trip", "RTT (ms)"),
        ("throughput", "flows", "flow", "mbps", "Throughput", "Received (Mbit/s)"),
        ("tcp", "flows", "flow", "cwnd_bytes", "Congestion window", "Window (bytes)"),
        ("tcp", "flows", "flow", "rtt_ms", "TCP round trip", "Smoothed RTT (ms)"),
        (
            "tcp",
            "flows",
            "flow",
            "retransmits",
            "Retransmissions",
            "Segments since the last sample",
        ),
    ):
        first = next(iter(runs.values())).tables[owners] if runs else {}
        ends = dict(
            zip(
                first.get(key, []),
                zip(first.get("source", []), first.get("destination", []), strict=True),
                strict=True,
            )
        )
        for number, (source, destination) in list(ends.items())[:MOST_SERIES]:
            data = []
            for app, run in runs.items():
                if table not in run.tables:  # older run folders have no tcp.csv
                    continue
                rows = [n for n, owner in enumerate(run.tables[table][key]) if owner == number]
                rows = rows[:: 1 + len(rows) // MOST_POINTS]
                x, y = ([run.tables[table][name][n] for n in rows] for name in ("time_s", column))
                trace: dict[str, Any] = _style(study, app) | {"x": x, "y": y, "mode": "lines"}
                if table == "pings":
                    trace |= {"mode": "markers", "marker": trace["marker"] | {"size": 4}}
                data += [trace] if rows else []
            layout = _axes("Time (s)", label, rangemode="tozero")
            layout["shapes"], note = _marks(next(iter(runs.values())), {source, destination})
            yield Chart(
                f"{column if table == 'tcp' else key}{number}",
                f"{title}: {source} to {destination}",
                note,
                data,
                layout,
                " and ".join(sorted((source, destination))),
            )


def _marks(run: Run, names: set[str]) -> tuple[list[dict[str, Any]], str]:
    """Return vertical lines for the named terminals' reconfigurations or handovers, and a note."""
    terminals, handovers = run.tables["terminals"]["name"], run.tables["handovers"]
    folded = [name.casefold() for name in terminals]
    numbers = {folded.index(name.strip().casefold()) for name in names}
    times, note = _reconfigurations(run, numbers), "Dotted lines are reconfigurations."
    if not times:
        moves = zip(handovers["time_s"], handovers["terminal"], strict=True)
        times = [at for at, terminal in moves if at and terminal in numbers]
        note = "Dotted lines are handovers at either end."
    line = {"color": "#999", "width": 1, "dash": "dot"}
    return [
        {"type": "line", "x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1, "line": line}
        for at in times[:300]
    ], note


def _reconfigurations(run: Run, terminals: set[int] | None) -> list[float]:
    """Return the times at which any of these terminals, or any at all, was reconfigured."""
    table = run.tables.get("reconfigurations", {"time_s": [], "terminal": []})
    rows = zip(table["time_s"], table["terminal"], strict=True)
    return sorted({at for at, number in rows if at and (terminals is None or number in terminals)})
