"""What all tables of a scenario have in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

YEAR_S = 366 * 86_400
FileName = Annotated[str, Field(min_length=1)]


class Conflict(ValueError):
    """A value that contradicts other values. `key` is its path within the table being checked."""

    def __init__(self, key: tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    """The base class of a scenario's TOML tables: frozen, strictly typed, with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def check_selections(table: Table, *kinds: str) -> None:
    """Raise Conflict if columns are named or rows are filtered for a file that is not given."""
    for kind in kinds:
        for key in (f"{kind}_columns", f"{kind}_filter"):
            if getattr(table, key) is not None and getattr(table, f"{kind}_file") is None:
                raise Conflict((key,), f"needs a {kind}_file")
