"""The figures that a policy records about itself, which become a run's records.csv."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from miniorbit.errors import RunError

LONGEST_NAME = 60


class Record(NamedTuple):
    """A row of records.csv."""

    time_s: float
    cluster: int
    name: str
    value: float
    """NaN if the policy gave no finite number."""


class Recorder:
    """Takes the records of all controllers in one process."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.keep: Callable[[Record], None] = self.records.append
        """The emulator's controllers replace this, to hand each record to the run at once."""

    def add(self, who: str, time_s: float, cluster: int, name: Any, value: Any) -> None:
        """Checks a record of the policy called `who`, and keeps it."""
        is_word = isinstance(name, str) and name.isascii() and name.isidentifier()
        if not is_word or len(name) > LONGEST_NAME:
            raise RunError(
                f"{who}.record({name!r:.80}, ...): the name must be a word like 'highest_load', "
                f"of up to {LONGEST_NAME} letters, digits and underscores"
            )
        try:
            is_finite = math.isfinite(value)
        except (TypeError, ValueError):
            raise RunError(f"{who}.record('{name}', ...): {value!r:.60} is no number") from None
        self.keep(Record(time_s, cluster, name, float(value) if is_finite else math.nan))
