"""Turns tables into data frames. pandas is optional, so it is imported only here."""

import importlib
from typing import Any

from miniorbit.errors import InputError


def data_frame(table: object) -> Any:
    """Return a list of rows, or a dictionary of columns, as a `pandas.DataFrame`."""
    try:
        pandas = importlib.import_module("pandas")
    except ImportError:
        raise InputError("data frames need pandas: pip install pandas") from None
    return pandas.DataFrame(table)
