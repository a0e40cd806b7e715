"""Orders a sweep's rows, and averages them over the seeds."""

from collections.abc import Sequence
from typing import Any

from miniorbit.results._statistics import mean_and_margin
from miniorbit.results._sweep_tables import Row, varied_keys
from miniorbit.results.comparison import _passed_verdict

MEAN_COLUMNS = ("figure", "seeds", "mean", "margin", "low", "high")


def setting_of(row: Row) -> tuple[Any, ...]:
    """A row's values of the varied keys, with no more digits than sweep.csv keeps."""
    values = (row[key] for key in varied_keys(row))
    return tuple(float(f"{v:.10g}") if isinstance(v, float) else v for v in values)


def in_order(rows: Sequence[Row]) -> list[Row]:
    """Sort rows by their values, apps and seeds. Apps and text keep the order that they have."""
    ranks: dict[Any, int] = {}

    def rank(value: Any) -> tuple[bool, float]:
        is_number = type(value) in (int, float)
        return not is_number, value if is_number else ranks.setdefault(value, len(ranks))

    return sorted(rows, key=lambda r: [*map(rank, (*setting_of(r), r["app"])), rank(r["seed"])])


def means_of(rows: Sequence[Row], figures: Sequence[str]) -> list[Row]:
    """Return the rows of means.csv: one for each app, setting and figure that has a number.

    Every numeric column of sweep.csv is averaged. Those among `figures` get their dotted names.
    """
    dotted = {figure.replace(".", "_"): figure for figure in figures}
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        if row["complete"] and _passed_verdict(row.get("verdict")):
            groups.setdefault((row["app"], *setting_of(row)), []).append(row)
    means = []
    for group in groups.values():
        labels = {name: group[0][name] for name in ("app", *varied_keys(group[0]))}
        for column in (name for name in group[0] if name not in labels and name != "seed"):
            if numbers := [row[column] for row in group if type(row[column]) in (int, float)]:
                mean, margin = mean_and_margin(numbers)
                ends = (None, None) if margin is None else (mean - margin, mean + margin)
                cells = dotted.get(column, column), len(numbers), mean, margin, *ends
                means.append(labels | dict(zip(MEAN_COLUMNS, cells, strict=True)))
    return means
