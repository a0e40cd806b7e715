"""What a scenario says about a table: which columns to use, and which rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError, caution, some_of, suggest
from miniorbit.files.table import number
from miniorbit.files.text import fold, tidy

Value = str | int | float | bool


class Selection(NamedTuple):
    """A scenario's choice of columns and rows. A column is a heading, or a number from 1."""

    columns: tuple[tuple[str, str | int], ...] = ()
    """What each named column holds, such as ("latitude", "Nord")."""
    filter: tuple[tuple[str, tuple[Value, ...]], ...] = ()
    """A row is used if it has one of the values in each of these columns."""

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str | int] | None,
        filter: Mapping[str, Value | list[Value]] | None,
    ) -> "Selection":
        """Make a selection from a scenario's two tables."""
        wanted = [(k, tuple(v) if isinstance(v, list) else (v,)) for k, v in (filter or {}).items()]
        return cls(tuple((columns or {}).items()), tuple(wanted))

    def heads(self, cells: Sequence[str]) -> bool:
        """Whether a row has all the headings that are named. False if none is."""
        named = {fold(column) for _, column in self.columns if isinstance(column, str)}
        return bool(named) and named <= set(map(fold, cells))

    def named(self, path: Path, headings: Sequence[str], width: int) -> dict[str, int]:
        """Return the index of each column that is named."""
        return {what: _index(path, column, headings, width) for what, column in self.columns}

    def tests(
        self, path: Path, headings: Sequence[str], width: int
    ) -> dict[int, Callable[[str], bool]]:
        """Return, by the index of each filtered column, the test that a cell must pass."""
        return {
            _index(path, int(column) if column.isdecimal() else column, headings, width): _test(
                values
            )
            for column, values in self.filter
        }

    def __str__(self) -> str:
        return " and ".join(
            f"{key} = {' or '.join(map(str, values))}" for key, values in self.filter
        )


EVERYTHING = Selection()


def warn_of_ignored(
    path: Path, headings: Sequence[str], filled: Collection[int], used: Collection[int]
) -> None:
    """Name, in one line, the columns that have values but are not used."""
    names = [
        f"'{headings[n]}'" if n < len(headings) and headings[n] else str(n + 1)
        for n in sorted(filled)
        if n not in used
    ]
    if names:
        caution(f"{path}: ignored the column{'s' * (len(names) > 1)} {some_of(names, 20)}")


def _index(path: Path, column: str | int, headings: Sequence[str], width: int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"{path}: has no column {column}; its columns are 1 to {width}")
        return column - 1
    folded = list(map(fold, headings))
    if column in headings:
        return headings.index(column)
    if fold(column) not in folded:
        hint = suggest(column, headings) if headings else "it has no header, so give a number"
        raise InputError(f"{path}: has no column '{column}'; {hint}")
    return folded.index(fold(column))


def _test(values: tuple[Value, ...]) -> Callable[[str], bool]:
    texts = {tidy(str(value)).casefold() for value in values}
    numbers = {value for value in values if type(value) in (int, float)}
    return lambda cell: tidy(cell).casefold() in texts or number(tidy(cell)) in numbers
