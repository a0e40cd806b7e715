"""Builds the report's charts, as Plotly figures that charts.js draws."""

import itertools
from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.files.pings import Pings
from miniorbit.measurements import CAUSES, LATENCY_BIN_MS
from miniorbit.report._bound_charts import bound_chart
from miniorbit.report._figures import Chart, Trace, axes, style_of
from miniorbit.report._pair_charts import lay_over, pair_charts
from miniorbit.report._queue_charts import queue_charts
from miniorbit.report._record_charts import record_charts
from miniorbit.report._sweep_charts import sweep_charts
from miniorbit.report._warm_up import with_warm_up
from miniorbit.report.study import Study
from miniorbit.results.comparison import lookup, percent
from miniorbit.results.reading import Run
from miniorbit.routing.control.signalling import KINDS

BIN_MS = 5  # as in the IDLB paper
_FINER_BINS_MS, _FEWEST_BINS = (2, 1, 0.5, 0.2, LATENCY_BIN_MS), 20


def charts(study: Study, measured: Pings | None = None) -> list[Chart]:
    """Return all the charts for which the study has data, in the order of the page.

    The `measured` pings are laid over the first chart of round trips.
    """
    runs = study._with_tables
    found = [
        *sweep_charts(study),
        _latency(study, runs),
        bound_chart(study),
        _causes(study),
        _signalling(study),
        *record_charts(study, runs),
        *queue_charts(study, runs),
        *pair_charts(study, runs),
    ]
    if measured is not None:
        lay_over(measured, found, runs)
    return [with_warm_up(chart, runs.values()) for chart in found if chart.data]


def latency_shares(run: Run, bin_ms: float = BIN_MS) -> Floats:
    """Return a run's latency histogram, as the share that falls into each bin of `bin_ms`.

    It counts the sessions' mean latencies, as the IDLB paper does. In a run without such means, it
    counts the packets' latencies.
    """
    sessions = run.tables["sessions"]
    rows = zip(sessions["latency_ms"], sessions.get("in_warmup", itertools.repeat(0)), strict=False)
    means = [ms for ms, in_warm_up in rows if ms is not None and not in_warm_up]
    table = run.tables["latency"]
    values, weights = (means, None) if means else (table["latency_ms"], table["packets"])
    counts = np.bincount((np.array(values) / bin_ms).astype(np.int64), weights, minlength=1)
    shares: Floats = counts / max(counts.sum(), 1)
    return shares


def intersection(one: Floats, other: Floats) -> float:
    """Return the overlap of two histograms of shares: 1 if they are equal, 0 if disjoint."""
    size = min(len(one), len(other))
    return float(np.minimum(one[:size], other[:size]).sum())


def _bars(study: Study, app: str, labels: Any, values: Any) -> Trace:
    style = style_of(study, app)
    marker = {"color": style["marker"]["color"]}
    return {"type": "bar", "name": style["name"], "marker": marker, "x": labels, "y": values}


def _latency(study: Study, runs: dict[str, Run]) -> Chart:
    finest = {a: s for a, run in runs.items() if (s := latency_shares(run, LATENCY_BIN_MS)).any()}
    low_ms, high_ms = _holding(list(finest.values()), 0.98)
    widths_ms = (BIN_MS, *_FINER_BINS_MS)
    bin_ms = next((ms for ms in widths_ms if high_ms - low_ms >= _FEWEST_BINS * ms), widths_ms[-1])
    shares = {app: latency_shares(runs[app], bin_ms) for app in finest}
    # A few slow packets would squeeze fine bins into one corner, so the axis may leave them out.
    margin_ms = max(high_ms - low_ms, _FEWEST_BINS * bin_ms / 2)
    first, last = 0, max(map(len, shares.values()), default=0)
    if bin_ms < BIN_MS:
        first = max(0, int((low_ms - margin_ms / 2) / bin_ms))
        last = min(last + _FEWEST_BINS // 4, int((high_ms + margin_ms) / bin_ms))
    what = "sessions" if any(run.summary.get("sessions") for run in runs.values()) else "packets"
    data = [
        {
            **style_of(study, app),
            "x": [round(bin_ms * n, 1) for n in range(first, first + len(share[first:last]) + 1)],
            "y": [*(100 * share[first:last]).round(4).tolist(), 0],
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
    note = f"Bins of {bin_ms} ms." + f" Intersection of {'; '.join(overlaps)}." * bool(overlaps)
    for app, share in shares.items():
        if outside := share[:first].sum() + share[last:].sum():
            note += f" Under {app}, {percent(outside)} lie outside the chart."
    x = "Mean latency of a session (ms)" if what == "sessions" else "Latency (ms)"
    layout = axes(x, f"Share of {what} (%)")
    layout["xaxis"]["range"] = [first * bin_ms, last * bin_ms]
    return Chart("latency", "Latency", note, data, layout)


def _holding(histograms: list[Floats], share: float) -> tuple[float, float]:
    """Return the span, in ms, that holds the middle `share` of each of these finest histograms."""
    tails = (1 - share) / 2, (1 + share) / 2
    bins = [int(n) for shares in histograms for n in np.searchsorted(np.cumsum(shares), tails)]
    return min(bins, default=0) * LATENCY_BIN_MS, (max(bins, default=0) + 1) * LATENCY_BIN_MS


def _causes(study: Study) -> Chart:
    drops = {app: run.summary["drops"] for app, run in study.shown.items()}
    causes = [cause for cause in CAUSES if any(counts.get(cause) for counts in drops.values())]
    labels = [
        cause.replace("_", " ").replace("isl", "ISL").replace("aqm", "AQM") for cause in causes
    ]
    data = [
        _bars(study, app, labels, [counts.get(cause, 0) for cause in causes])
        | {"texttemplate": "%{y:,}", "textposition": "outside", "cliponaxis": False}
        for app, counts in drops.items()
        if causes
    ]
    return Chart("drops", "Drops by cause", "", data, axes("Cause", "Packets"))


def _signalling(study: Study) -> Chart:
    data: list[Trace] = []
    formula: dict[str, int] = {}
    counts = (lookup(run.summary, "signalling.counted") or {} for run in study.shown.values())
    kinds = list(dict.fromkeys([*KINDS, *(kind for counted in counts for kind in counted)]))
    for app, run in study.shown.items():
        if total := sum((counted := lookup(run.summary, "signalling.counted") or {}).values()):
            per_update = (lookup(run.summary, "signalling.counted_per_update") or 0) / total
            values = [round(counted.get(kind, 0) * per_update, 1) for kind in kinds]
            data.append(
                _bars(
                    study,
                    app,
                    [kind.replace("_", "<br>", 1).replace("_", " ") for kind in kinds],
                    values,
                )
            )
            formula = formula or run.summary["signalling"]["formula_per_update"]
    note = (
        "Counted as it happened. The paper's formula gives {idlb:,} for IDLB, {idlb_sharing:,} "
        "with state shared between clusters, and {central:,} for a central controller."
    )
    layout = axes("Kind of message", "Packet-hops per update")
    return Chart("signalling", "Signalling", note.format(**formula) if data else "", data, layout)
