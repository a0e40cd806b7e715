"""Writes the figures that a policy has recorded, and condenses them for the summary."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from miniorbit.results.folder import write_table
from miniorbit.routing.interface._records import Record


def write_records(folder: Path, records: Sequence[Record]) -> None:
    """Write records.csv, if the policy has recorded anything."""
    if records:
        rows = sorted(records, key=lambda record: record.time_s)
        write_table(folder / "records.csv", Record._fields, rows)


def record_summary(records: Sequence[Record], warmup_s: float) -> dict[str, Any]:
    """Return the summary's `records`: each name's count, mean and range, over all controllers.

    Without a warm-up, the records from before time 0 count too.
    """
    by_name: dict[str, list[float]] = {}
    for time_s, _, name, value in records:
        if (time_s >= warmup_s or not warmup_s) and not math.isnan(value):
            by_name.setdefault(name, []).append(value)
    figures = {
        name: {"count": len(values), "mean": fmean(values), "min": min(values), "max": max(values)}
        for name, values in sorted(by_name.items())
    }
    return {"records": figures} if figures else {}


def recorded_figures(*summaries: Mapping[str, Any]) -> list[str]:
    """Return the dotted key of each record's mean that any of these summaries has."""
    names = {name for summary in summaries for name in summary.get("records", ())}
    return [f"records.{name}.mean" for name in sorted(names)]


def figure_of(column: str) -> str | None:
    """Return the dotted key for a record's column in sweep.csv. None for any other column."""
    name = column.removeprefix("records_").removesuffix("_mean")
    return f"records.{name}.mean" if column == f"records_{name}_mean" else None
