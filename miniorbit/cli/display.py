"""Prints for the commands: results to standard output, progress and warnings to standard error."""

import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from miniorbit._pace import PaceMeter
from miniorbit.errors import some_of
from miniorbit.measurements import Progress
from miniorbit.results.comparison import (
    _passed_verdict,
    _trace_caveats,
    caveats,
    percent,
    side_by_side,
)
from miniorbit.results.reading import Run

LINE_EVERY_S = 10
ONLY_IN_JSON = ("left_out_objects", "satellite_names")
SHELL = (
    "{shell}: {satellites} satellites in {planes} planes at {altitude_km} km, {inclination_deg}°"
)
LOOSE_SHELL = SHELL.replace("{planes}", "no regular")
SHELL_IN_USE = SHELL + "; numbered from {first_satellite}, {isls} links, {clusters} clusters"
PLACE = "{name} at latitude {latitude_deg:g}, longitude {longitude_deg:g}"


def warn(message: str) -> None:
    """Print a warning to standard error."""
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def progress_display(total_s: float, *, plain: bool = False) -> Iterator[Progress]:
    """Give a `with` block a callback that shows a run's progress.

    A terminal gets a progress bar. Otherwise, or with `plain`, a line is printed when the activity
    changes and every LINE_EVERY_S seconds. Both give the pace and the time left.
    """
    console, meter = Console(stderr=True), PaceMeter()

    def with_pace(doing: str, done_s: float) -> str:
        pace = meter.words(done_s, total_s)
        return f"{doing.partition(';')[0]}; {pace}" if pace else doing

    if plain or not console.is_terminal:
        last = ("", 0.0)

        def print_line(doing: str, done_s: float) -> None:
            nonlocal last
            words = with_pace(doing, done_s)
            if doing != last[0] or time.monotonic() > last[1] + LINE_EVERY_S:
                last = (doing, time.monotonic())
                print(f"[{done_s:.0f}/{total_s:g} s] {words}", file=sys.stderr, flush=True)

        yield print_line
        return
    with progress.Progress(
        progress.BarColumn(bar_width=16),
        progress.TextColumn("{task.completed:.0f}/{task.total:g} s"),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task("", total=total_s)
        yield lambda doing, done_s: bar.update(
            task, description=with_pace(doing, done_s), completed=done_s
        )


def show_runs(runs: Sequence[Run], folder: Path) -> None:
    """Print the runs' figures side by side, then their folder and any warnings about them."""
    summaries = [run.summary for run in runs]
    _print_table(["", *(summary["app"] for summary in summaries)], side_by_side(summaries))
    _print_location(folder)
    for run in runs:
        for caveat in caveats(run.summary):
            if caveat not in _trace_caveats(run.summary):  # printed when the trace was read
                warn(f"{run.summary['app']}: {caveat}")


def show_sweep(folder: Path, rows: Sequence[Mapping[str, Any]], keys: list[str]) -> None:
    """Print a sweep's mean drop rate and latency over the seeds, by app and varied `keys`.

    Emulations that failed their verdict are left out.
    """
    groups: dict[tuple[str, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        if row["latency_ms_mean"] is not None:
            labels = tuple("-" if row[key] is None else str(row[key]) for key in ("app", *keys))
            group = groups.setdefault(labels, [])
            group += [row] * _passed_verdict(row.get("verdict"))
    cells = [
        [
            *labels,
            str(len(group)),
            percent(fmean(row["drop_rate"] for row in group)),
            " to ".join(percent(end(row["drop_rate"] for row in group)) for end in (min, max)),
            f"{fmean(row['latency_ms_mean'] for row in group):.1f} ms",
        ]
        if group
        else [*labels, "0", "-", "-", "-"]
        for labels, group in groups.items()
    ]
    bounds = {
        labels[1:]: known
        for labels, group in groups.items()
        if (known := [r["least_drop_rate"] for r in group if r.get("least_drop_rate") is not None])
    }
    for values, known in bounds.items():
        spread = " to ".join(percent(end(known)) for end in (min, max))
        cells.append(
            ["least possible", *values, str(len(known)), percent(fmean(known)), spread, "-"]
        )
    _print_table(["app", *keys, "seeds", "dropped", "over the seeds", "latency"], cells)
    _print_location(folder)


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="right" if place else "left")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def _print_location(folder: Path) -> None:
    report = folder / "report.html"
    print(
        f"\nResults are in {folder}" + (f"; open {report}" if report.exists() else ""), flush=True
    )


def show_facts(facts: Mapping[str, Any]) -> None:
    """Print the result of `describe`, as aligned names and values."""
    facts = {key: value for key, value in facts.items() if key not in ONLY_IN_JSON}
    width = max(map(len, facts))
    for key, value in facts.items():
        next_line = "\n" + " " * (width + 2)
        if key == "shells":
            value = next_line.join(
                (SHELL if s["is_grid"] else LOOSE_SHELL).format(**s) for s in value
            )
        elif key == "shells_in_use":
            value = next_line.join(SHELL_IN_USE.format(**shell) for shell in value)
        elif key == "controllers":
            value = f"on satellite{'s' * (len(value) > 1)} {some_of(value, 12)}"
        elif key == "traces":
            value = next_line.join(line for item in value.items() for line in _trace_lines(*item))
        elif key.startswith("first_"):
            value = next_line.join(PLACE.format(**place) for place in value)
        elif isinstance(value, dict):
            shown = [
                f"{name} ({item if isinstance(item, str) else format(item, ',g')})"
                for name, item in list(value.items())[:8]
            ]
            value = "; ".join(shown) + (f" and {len(value) - 8} more" if len(value) > 8 else "")
        elif isinstance(value, list):
            value = f"{min(value)} to {max(value)}"
        elif key.endswith("_gbps"):
            value = f"{float(f'{value:.4g}'):,g}"
        elif isinstance(value, int | float):
            value = f"{round(value, 2):,}".removesuffix(".0")
        print(f"{key:{width}}  {value or 'none'}")


def _trace_lines(key: str, trace: Mapping[str, Any]) -> Iterator[str]:
    """Yield the lines that show a trace as it was read."""
    yield f"{key} {trace['file']}: {trace['format']}, {trace['length_s']:,g} s long"
    for what, column in trace["columns"].items():
        yield f"  {what} is {column}"
    if trips := trace.get("round_trips"):
        yield "  round trips: {count:,}, median {median_ms:,g} ms, {loss:.1%} lost".format(**trips)
    for way in ("uplink", "downlink"):
        parts = []
        for name, unit in (("rate_mbps", "Mbit/s"), ("delay_ms", "ms")):
            if span := trace[way][name]:
                least, usual, most = (f"{float(f'{value:.4g}'):,g}" for value in span.values())
                spread = f" on average ({least} to {most})" * (least != most)
                parts.append(f"{name.partition('_')[0]} {usual} {unit}{spread}")
        if (loss := trace[way]["loss"]) is not None:
            parts.append(f"loss {100 * loss:.3g}%")
        if parts:
            yield f"  {way}: {', '.join(parts)}"
