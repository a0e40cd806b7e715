"""Reads the cells of a trace's table: times, and numbers with their units."""

import re
from collections.abc import Iterable

import numpy as np

from miniorbit.arrays import Bools, Floats
from miniorbit.errors import InputError, caution
from miniorbit.files._traces import headings, stamps
from miniorbit.files._traces.columns import Column
from miniorbit.files._traces.curves import LIMITS, usual_step_s
from miniorbit.files.sheets import Sheet
from miniorbit.files.table import _SPREADSHEET_ERROR, number
from miniorbit.files.units import CELL, MBPS, _may_be_grouped, decimal_marks, factor_of

MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "nan", "none", "null", "inf"}
LOST = {"lost", "loss", "timeout", "timed out", "*"}
"""What people write for the round trip of a lost ping, besides -1."""
GROUPED = re.compile(
    r"\d{1,3}(?:([ '\u2019])\d{3})+(?:[.,]\d+)?|\d{1,3}([.,])\d{3}(?:(?:\2\d{3})+|(?:\2\d{3})*"
    r"(?!\2)[.,]\d+)"
)
"""A number whose separators of thousands cannot be a decimal mark: 1 500, 1,500,000 or 1.500,5."""
MINUTES_AND_SECONDS = re.compile(r"(\d\d?):(\d\d[.,]\d+)")  # as spreadsheets show short times
COMPACT_DATE = re.compile(r"^(20\d\d)([01]\d)([0-3]\d)[T_-]?(\d\d)(\d\d)(\d\d)(?!\d)")
SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2100, counted from 1900
USUAL_UNITS = {"delay": "ms", "rtt": "ms", "rate": "Mbit/s"}
RATE_NAMES = {1e-6: "bit/s", 1e-3: "kbit/s", 1: "Mbit/s", 1e3: "Gbit/s"}


class Cells:
    """Reads the columns of one table, and keeps a description of each."""

    def __init__(self, sheet: Sheet, columns: Iterable[Column], has_semicolons: bool) -> None:
        self._sheet = sheet
        self.descriptions: dict[str, str] = {}
        numbers = (c for column in columns for c in self.texts(column) if ":" not in c)
        self._marks = decimal_marks(" ".join(c for c in numbers if c.count(".") < 2))
        if has_semicolons and not self._marks:  # such tables are written with either mark
            self._marks = {"unknown"}

    def texts(self, column: Column) -> list[str]:
        """Return a column's cells as they are written."""
        return [row.get(column.place) for row in self._sheet.rows]

    def fault(self, index: int, cause: str) -> InputError:
        """Return the error for the row with this index."""
        sheet = self._sheet
        return InputError(f"{sheet.path}, {sheet.where(sheet.rows[index])}: {cause}")

    def values(self, column: Column) -> Floats:
        """Return a column in seconds, Mbit/s or shares: NaN if missing, and -1 for a lost ping."""
        (what, _, unit), cells = column.holds, self.texts(column)
        values, has_unit = self._numbers(cells, what)
        if what in ("delay", "rtt"):
            values[values == np.inf] = np.nan
            values[values == -1] = -np.inf  # so that no unit changes it
        values[~has_unit] *= headings.factor(what, unit)
        is_possible = np.isnan(values) | ((values >= 0) & (values <= LIMITS[what]))
        if what in ("delay", "rtt"):
            is_possible |= values == -np.inf
        for bad in np.flatnonzero(~is_possible)[:1].tolist():
            hint = ""
            if values[bad] > 0 and not unit and not has_unit[bad]:
                hint = "; write a percentage with %" if what == "loss" else "; give its unit"
            raise self.fault(bad, f"'{cells[bad][:40]}' is no possible {_name(what)}{hint}")
        is_bare = (np.isfinite(values) & ~has_unit).any()
        if not unit and is_bare and what in USUAL_UNITS:
            unit = USUAL_UNITS[what]
            caution(
                f"{self._sheet.path}: {column.name} has no unit, so it was taken to be in {unit}; "
                f"a heading such as {what}_{'mbps' if what == 'rate' else 'ms'} gives one"
            )
        if unit and what == "rate":
            unit = RATE_NAMES.get(MBPS.get(unit, 1), unit)
        self.descriptions[column.holds.key] = column.name + f" in {unit}" * bool(unit and is_bare)
        return np.where(values == -np.inf, -1, values)

    def counts(self, column: Column) -> Floats:
        """Return a column of plain numbers, with NaN for any other cell."""
        return np.array([number(cell) for cell in self.texts(column)], float)

    def times_s(self, column: Column, date: Column | None) -> Floats:
        """Return the column of times in seconds. They are Unix times if the file has those."""
        cells = self.texts(column)
        if COMPACT_DATE.match(cells[0]):
            cells = [COMPACT_DATE.sub(r"\1-\2-\3T\4:\5:\6", cell) for cell in cells]
        if any(":" in cell for cell in cells[:10]):
            cells = [f"0:{c}" if MINUTES_AND_SECONDS.fullmatch(c) else c for c in cells]
            if any(re.fullmatch(r"\d\d?:\d\d", cell) for cell in cells) and not date:
                caution(f"{self._sheet.path}: took times like {cells[-1]} for hours and minutes")
            days = self.texts(date) if date else [""] * len(cells)
            times_s = stamps.clock_times([f"{d} {c}" for d, c in zip(days, cells, strict=True)])
            unit = "as a date or a time of day"
        else:
            values, has_unit = self._numbers(cells, "time")
            scale, unit = self._time_unit(column, values[np.isfinite(values) & ~has_unit])
            times_s = np.where(has_unit, values, values * scale)
        for bad in np.flatnonzero(~np.isfinite(times_s))[:1].tolist():
            raise self.fault(bad, f"'{cells[bad][:40]}' is no possible time")
        for bad in np.flatnonzero(np.diff(times_s) < 0)[:1].tolist():
            raise self.fault(bad + 1, "its time is before the last row's")
        self.descriptions["time"] = f"{column.name} {unit}".strip()
        return times_s

    def _time_unit(self, column: Column, values: Floats) -> tuple[float, str]:
        """Return what one of a time column's numbers is in seconds, and that unit in words."""
        if not len(values):
            return 1, ""
        path, written = self._sheet.path, column.holds.unit
        scale, unix = headings.factor("time", written), stamps.unix_unit(values[0])
        if written and not (unix and values[0] * scale > stamps.UNIX_TIMES_S[1]):
            return scale, f"in {written}"
        step = usual_step_s(values)
        if unix:
            scale, unit = stamps.UNIX_UNITS[unix], f"Unix {unix}"
        elif SPREADSHEET_DAYS[0] < values[0] < SPREADSHEET_DAYS[1] and 0 < step < 0.0009:
            caution(f"{path}: took {column.name} for a spreadsheet's dates, which count days")
            return stamps.DAY_S, "in days"
        else:
            scale, unit = 1, "seconds"
        if written:
            caution(f"{path}: {column.name} is too large for its unit, so it was read as {unit}")
        elif step * scale >= (100 if unix else 10):
            caution(
                f"{path}: {column.name} has no unit, so it was taken to be in {unit}, which puts "
                f"the rows {step * scale:,.0f} s apart; a heading such as time_ms gives one"
            )
        return scale, f"in {unit}"

    def _numbers(self, cells: list[str], what: str) -> tuple[Floats, Bools]:
        """Parse cells. Those with a unit of their own are converted, and marked as such."""
        if self._marks <= {"."} and "_" not in "".join(cells):
            try:
                return np.array(cells, float), np.zeros(len(cells), bool)
            except ValueError:
                pass  # some cell is more than a plain number
        known: dict[str, tuple[float, bool]] = {}
        for index, cell in enumerate(cells):
            try:
                known[cell] = known.get(cell) or self._number(cell, what)
            except ValueError as error:
                raise self.fault(index, f"'{cell[:40]}' {error}") from None
        values, has_unit = np.array([known[cell] for cell in cells]).T
        return values.copy(), has_unit.astype(bool)

    def _number(self, cell: str, what: str) -> tuple[float, bool]:
        if cell.lower() in MISSING or _SPREADSHEET_ERROR.match(cell):
            return np.nan, False
        if cell.lower() in LOST and what in ("delay", "rtt"):
            return -1, False
        if what == "loss":
            digits, written = cell.removesuffix("%").strip(), "%" * cell.endswith("%")
            scale: float | None = 0.01
        else:
            digits, written = parts.groups() if (parts := CELL.fullmatch(cell)) else (cell, "")
            scale = factor_of(what, written)
        if grouped := GROUPED.fullmatch(digits):
            digits = digits.replace(grouped[1] or grouped[2], "")
        elif _may_be_grouped(digits, self._marks):
            raise ValueError("may have a thousands' separator; leave that out, or add a decimal")
        if (value := number(digits)) is None or scale is None:
            hint = "; write Mbit/s or Mbyte/s" * (what == "rate" and "B" in written)
            raise ValueError(f"is no possible {_name(what)}{hint}")
        return (value * scale, True) if written and value != -1 else (value, False)


def _name(what: str) -> str:
    return "round trip" if what == "rtt" else what
