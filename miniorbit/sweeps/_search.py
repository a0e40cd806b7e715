"""Searches a scenario key for the value at which a figure crosses a target, by bisection.

Each seed is searched on its own, so that the seeds' crossings are independent samples. This module
runs nothing: it is given the figures that are known, and says which value to try next.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from miniorbit.errors import InputError, some_of, suggest
from miniorbit.results._statistics import mean_and_margin
from miniorbit.results._sweep_tables import short

# By default a search ends at a step of 1/32 of the range, and of 5% of the value. The last number
# ends the search for a crossing at 0.
SHARE_OF_RANGE, SHARE_OF_VALUE, LEAST_SHARE_OF_RANGE = 1 / 32, 0.05, 1 / 1024
NOISE = 0.1  # a figure may go the wrong way by this share of its span, and still be monotonic

Known = Mapping[float, float | str]
"""For one app and seed: the figure at each value that was run, or else why there is no figure."""


class Point(NamedTuple):
    """A value of the key, and the figure that a run had there."""

    value: float
    figure: float


class Trail(NamedTuple):
    """How far the search of one seed has come."""

    points: list[Point]
    """Sorted by value."""
    next_value: float | None = None
    problem: str | None = None


@dataclass(frozen=True)
class Search:
    """What to search for, and where."""

    figure: str
    target: float
    key: str
    given: Sequence[float]
    """The values that every seed tries first. The search stays between the outermost."""
    is_integer: bool
    resolution: float | None = None

    def follow(self, known: Known) -> Trail:
        """Bisect for as long as the figures are known."""
        points: list[Point] = []
        wanted = list(self.given)
        while wanted:
            for value in wanted:
                if value not in known:
                    return Trail(points, next_value=value)
                if isinstance(figure := known[value], str):
                    return Trail(points, problem=f"at {short(value)} {figure}")
                points = sorted([*points, Point(value, figure)])
            if crossings := self._crossings(points):
                low, high = (point.value for point in crossings[0])
                wanted = [] if high - low <= self._last_step(low, high) else self._middle(low, high)
            else:  # the figure may cross the target and return, so look in the middle too
                wanted = self._middle(*(p.value for p in points)) if len(points) == 2 else []
        return Trail(points)

    def _crossings(self, points: list[Point]) -> list[tuple[Point, Point]]:
        """The neighbouring points that lie on different sides of the target."""
        # A figure equal to the target counts as above it, unless none is below: then the crossing
        # is where the figure leaves the target, as a drop rate leaves 0.
        any_below = any(point.figure < self.target for point in points)

        def is_above(point: Point) -> bool:
            return point.figure >= self.target if any_below else point.figure > self.target

        return [(a, b) for a, b in itertools.pairwise(points) if is_above(a) != is_above(b)]

    def _last_step(self, low: float, high: float) -> float:
        span = max(self.given) - min(self.given)
        near = max(SHARE_OF_VALUE * max(abs(low), abs(high)), LEAST_SHARE_OF_RANGE * span)
        step = self.resolution or min(SHARE_OF_RANGE * span, near)
        # Middles are rounded, which must not cost a further run.
        return math.ceil(step) if self.is_integer else step * (1 + 1e-6)

    def _middle(self, low: float, high: float) -> list[float]:
        """The value halfway, as sweep.csv can hold it. The list is empty if there is none."""
        middle = (low + high) // 2 if self.is_integer else float(f"{(low + high) / 2:.10g}")
        return [int(middle) if middle == int(middle) else middle] if low < middle < high else []

    def result(self, trails: Mapping[int, Trail]) -> dict[str, Any]:
        """Return the columns of found.csv from `outcome` on, for one app's trails by seed."""
        runs = sum(len(trail.points) + bool(trail.problem) for trail in trails.values())
        row = dict.fromkeys(("outcome", "value", "low", "high")) | {
            "seeds": len(trails),
            "runs": runs,
        }
        if problems := [f"seed {seed} {t.problem}" for seed, t in trails.items() if t.problem]:
            note = f"The search could not go on: {some_of(problems, 3)}."
            return row | {"outcome": "incomplete", "note": note}
        crossings = {seed: self._crossings(trail.points) for seed, trail in trails.items()}
        if without := [seed for seed in trails if not crossings[seed]]:
            return row | {"outcome": "no crossing", "note": self._no_crossing(trails, without)}
        first = [found[0] for found in crossings.values()]
        value, margin = mean_and_margin([self._interpolate(*pair) for pair in first])
        # Seeds that agree closely say nothing of where the crossing lies within the last step.
        low = min(value - (margin or 0), fmean(before.value for before, _ in first))
        high = max(value + (margin or 0), fmean(after.value for _, after in first))
        doubt = self._doubt(trails)
        alone = "One seed gives no confidence interval; add --seeds." * (margin is None)
        return row | {
            "outcome": "not monotonic" if doubt else "found",
            **{"value": value, "low": low, "high": high},
            "note": f"{doubt} {alone}".strip() or None,
        }

    def _interpolate(self, before: Point, after: Point) -> float:
        share = (self.target - before.figure) / (after.figure - before.figure)
        return before.value + share * (after.value - before.value)

    def _no_crossing(self, trails: Mapping[int, Trail], without: list[int]) -> str:
        figures = [point.figure for seed in without for point in trails[seed].points]
        span = " to ".join(dict.fromkeys(short(end(figures)) for end in (min, max)))
        which = f" with seed{'s' * (len(without) > 1)} {some_of(without)}"
        return (
            f"There is no crossing from {short(min(self.given))} to {short(max(self.given))}"
            f"{which * (len(without) < len(trails))}: the figure was {span} at the values tried. "
            "Widen the range."
        )

    def _doubt(self, trails: Mapping[int, Trail]) -> str:
        """Say how the figure is not monotonic. The text is empty if it is."""
        opening, directions = "The figure is not monotonic:", set()
        for seed, trail in trails.items():
            (before, after), *later = self._crossings(trail.points)
            if later:
                return (
                    f"{opening} with seed {seed} it crosses again between "
                    f"{short(later[0][0].value)} and {short(later[0][1].value)}. "
                    "The result is the first crossing."
                )
            directions.add(sign := 1 if after.figure > before.figure else -1)
            figures = [point.figure for point in trail.points]
            for near, far in itertools.combinations(trail.points, 2):
                if sign * (near.figure - far.figure) > NOISE * (max(figures) - min(figures)):
                    return (
                        f"{opening} with seed {seed} it {'falls' if sign > 0 else 'rises'} from "
                        f"{short(near.figure)} at {short(near.value)} to {short(far.figure)} at "
                        f"{short(far.value)}, so there may be other crossings."
                    )
        return f"{opening} it rises with some seeds and falls with others." * (len(directions) > 1)


def parse_target(text: str) -> tuple[str, float]:
    """Split a `--find FIGURE=VALUE` option. The value may be a percentage."""
    figure, _, number = (part.strip() for part in text.partition("="))
    try:
        return figure, float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
    except ValueError:
        example = "sessions.within_budget=0.95"
        raise InputError(f"--find {text}: expected FIGURE=VALUE, as in {example}") from None


def check_targets(
    find: str | Mapping[str, float], figures: Sequence[str]
) -> list[tuple[str, float]]:
    """Return each figure's dotted name and its target. A column's name in sweep.csv also serves."""
    dotted = {figure.replace(".", "_"): figure for figure in figures}
    targets = []
    for name, target in [parse_target(find)] if isinstance(find, str) else find.items():
        if name.replace(".", "_") not in dotted:
            raise InputError(f"--find: a sweep has no figure '{name}'; {suggest(name, figures)}")
        if not _is_number(target):
            raise InputError(f"--find {name}: the value must be a number, not {target!r}")
        targets.append((dotted[name.replace(".", "_")], target))
    return targets


def check_range(
    vary: Mapping[str, Sequence[Any]], resolution: float | None
) -> tuple[str, Sequence[float]]:
    """Return the one varied key and its values, or raise InputError if they cannot be searched."""
    if len(vary) != 1:
        raise InputError(
            "--find needs exactly one --vary KEY=LOW,HIGH, the range to search; "
            "give other keys with --set"
        )
    ((key, values),) = vary.items()
    if not all(map(_is_number, values)) or len(set(values)) < 2:
        raise InputError(f"--vary {key}: --find needs at least two numbers, the ends of the range")
    if resolution is not None and not (_is_number(resolution) and resolution > 0):
        raise InputError("--resolution must be a number above 0")
    return key, values


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
