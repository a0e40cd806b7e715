"""The values of the `[policy]` table. Only the app knows its keys, and checks them later."""

import math
from pathlib import PurePath
from typing import Any

import numpy as np

from miniorbit.scenario.tables import Conflict


def as_toml(value: object) -> Any:
    """Return a value in the types that TOML has. Raise ValueError if that cannot be done."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, list | tuple):
        return [as_toml(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: as_toml(item) for key, item in value.items()}
    if type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
        return value
    raise ValueError(f"must be a finite number, text, true, false or a list, not {value!r:.60}")


def checked(table: object) -> dict[str, Any]:
    """Return the table with plain values. A key that is None keeps its default."""
    if not isinstance(table, dict):
        raise ValueError("must be a table of the policy's parameters; choose the policy with --app")
    values: dict[str, Any] = {}
    for key, value in table.items():
        try:
            values |= {} if value is None else {key: as_toml(value)}
        except ValueError as error:
            raise Conflict((key,), str(error)) from None
    return values
