"""Builds the charts of the pings and flows between each pair of hosts, over time."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from miniorbit.errors import InputError, _counted, some_of
from miniorbit.files.pings import Pings
from miniorbit.report._figures import Chart, Trace, axes, style_of
from miniorbit.report.study import Study
from miniorbit.results.actions import transfers_by_hand
from miniorbit.results.reading import Run

MOST_SERIES, MOST_POINTS = 24, 4000
STARLINK_UTC_S = 12  # Starlink reconfigures at this second of each minute, and every 15 s after
UNIX_TIMES_FROM_S = 1e9
LOSS_ROW = 0.04  # each app's lost pings have a row of this share of the chart's height
# Each row has a table, its column that numbers the pings or flows, the column to chart, a title,
# and the axis's label.
KINDS = (
    ("pings", "ping", "rtt_ms", "Round trip", "Round trip (ms)"),
    ("throughput", "flow", "mbps", "Throughput", "Received (Mbit/s)"),
    ("tcp", "flow", "cwnd_bytes", "Congestion window", "Window (bytes)"),
    ("tcp", "flow", "rtt_ms", "TCP round trip", "Smoothed round trip (ms)"),
    ("tcp", "flow", "retransmits", "Retransmissions", "Segments since the last sample"),
)


class Transfer(NamedTuple):
    """What makes a ping or a flow the same in several runs, whatever its number is in each."""

    source: str
    destination: str
    protocol: str | None
    """None for a ping."""
    earlier: int
    """How many of the run's pings or flows before it have the same ends and protocol."""


Numbers = dict[Transfer, dict[str, int]]
"""Each ping's or flow's number, by the apps whose runs have it."""


def pair_charts(study: Study, runs: dict[str, Run]) -> Iterator[Chart]:
    """Yield the charts of each ping's round trips, and each flow's throughput and TCP state."""
    shown = {key: _match(runs, key)[0] for key in ("ping", "flow")}
    for table, key, column, title, label in KINDS:
        rows = {app: _rows_by(run, table, key) for app, run in runs.items()}
        for place, (transfer, numbers) in enumerate(shown[key].items()):
            own = {app: rows[app].get(number, []) for app, number in numbers.items()}
            if table == "tcp" and not any(own.values()):
                continue
            data, notes = [], []
            for app, found in own.items():
                cells = runs[app].tables[table] if found else {"time_s": [], column: []}
                x, y = ([cells[name][n] for n in found] for name in ("time_s", column))
                if key == "ping":
                    data += _ping_traces(study, app, x, y)
                    notes += [_lost_pings(app, runs[app], x, y)]
                else:
                    data += [style_of(study, app) | _points(x, y) | {"mode": "lines"}]
                    error = runs[app].tables["flows"]["error"][numbers[app]]
                    notes += [f"Under {app}: {error}."] if error and table != "tcp" else []
            if absent := [app for app in runs if app not in numbers]:
                notes += [f"This {key} was not started under {some_of(absent)}."]
            layout = axes("Time (s)", label, rangemode="tozero")
            if key == "ping":
                layout["yaxis2"] = {"overlaying": "y", "range": [0, 1], "visible": False}
            layout["shapes"], marks = _marks(runs[next(iter(numbers))], set(transfer[:2]))
            yield Chart(
                f"{column if table == 'tcp' else key}{place}",
                f"{title}: {_name(transfer)}",
                " ".join([*notes, marks]).strip(),
                data,
                layout,
                " and ".join(sorted(transfer[:2])),
            )


def _lost_pings(app: str, run: Run, x: list[float], y: list[float | None]) -> str:
    from_s = run.summary.get("warmup_s", 0)
    rtts = [rtt for at_s, rtt in zip(x, y, strict=True) if at_s >= from_s]
    return f"{app} lost {rtts.count(None):,} of {_counted(len(rtts), 'ping')}."


def left_out(runs: dict[str, Run]) -> str:
    """Return a sentence for the pings, and one for the flows, that get no charts."""
    return " ".join(
        f"There is no room for the charts of {_counted(len(others), f'more {key}')}: "
        f"{some_of(map(_name, others), 3)}. {table} has them all."
        for key, table in (("ping", "pings.csv"), ("flow", "throughput.csv"))
        if (others := _match(runs, key)[1])
    )


def _match(runs: dict[str, Run], key: str) -> tuple[Numbers, list[Transfer]]:
    """Match the runs' pings or flows by their ends. Return those to chart, and the others.

    A pair of hosts that got a ping or flow from the live view is always charted.
    """
    numbers: Numbers = {}
    by_hand: set[tuple[str, ...]] = set()
    for app, run in runs.items():
        table, names = run.tables[f"{key}s"], run.tables["terminals"]["name"]
        spelling = {name.casefold(): name for name in reversed(names)}
        by_hand |= {(names[a], names[b]) for (a, b), _, _ in transfers_by_hand(run)}
        seen: Counter[tuple[Any, ...]] = Counter()
        for number, row in {number: row for row, number in enumerate(table[key])}.items():
            ends = [spelling[table[e][row].strip().casefold()] for e in ("source", "destination")]
            alike = ends[0], ends[1], table["protocol"][row] if key == "flow" else None
            numbers.setdefault(Transfer(*alike, seen[alike]), {})[app] = number
            seen[alike] += 1
    others = [transfer for transfer in list(numbers)[MOST_SERIES:] if transfer[:2] not in by_hand]
    for transfer in others:
        del numbers[transfer]
    return numbers, others


def _name(transfer: Transfer) -> str:
    name = f"{transfer.source} to {transfer.destination}"
    name += f", {transfer.protocol.upper()}" if transfer.protocol else ""
    return name + f" ({transfer.earlier + 1})" * bool(transfer.earlier)


def _rows_by(run: Run, table: str, key: str) -> dict[int, list[int]]:
    """Return the rows of a table for each ping or flow. Older run folders have no tcp.csv."""
    rows: dict[int, list[int]] = {}
    for row, number in enumerate(run.tables[table][key] if table in run.tables else ()):
        rows.setdefault(number, []).append(row)
    return rows


def _points(x: list[float], y: list[Any]) -> Trace:
    step = 1 + len(x) // MOST_POINTS
    return {"x": x[::step], "y": y[::step]}


def _ping_traces(study: Study, app: str, x: list[float], y: list[float | None]) -> list[Trace]:
    """Return a dot for each reply, and a row of crosses for the lost pings."""
    style: Trace = style_of(study, app) | {"mode": "markers"}
    answered = [n for n, rtt in enumerate(y) if rtt is not None]
    dots = _points([x[n] for n in answered], [y[n] for n in answered])
    # Losses that would fall on the same spot share a cross, so that no lone loss is thinned away.
    spots = {n * MOST_POINTS // len(x): x[n] for n, rtt in enumerate(y) if rtt is None}
    crosses = {
        "name": f"lost under {style['name']}",
        "x": list(spots.values()),
        "y": [LOSS_ROW * (study.apps.index(app) + 1)] * len(spots),
        "yaxis": "y2",
        "hoverinfo": "x+name",
        "marker": style["marker"] | {"symbol": "x-thin-open", "size": 7},
    }
    replies = style | dots | {"marker": style["marker"] | {"size": 4}}
    return [replies, style | crosses] if spots else [replies]


def lay_over(measured: Pings, found: list[Chart], runs: dict[str, Run]) -> None:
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
    ], note * bool(times) + " Only the first 300 are drawn." * (len(times) > 300)


def _reconfigurations(run: Run, terminals: set[int] | None) -> list[float]:
    """Return the times at which any of these terminals, or any at all, was reconfigured."""
    table = run.tables.get("reconfigurations", {"time_s": [], "terminal": []})
    rows = zip(table["time_s"], table["terminal"], strict=True)
    return sorted({at for at, number in rows if at and (terminals is None or number in terminals)})
