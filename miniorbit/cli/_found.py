"""Prints the results of `sweep --find`."""

from collections.abc import Sequence
from pathlib import Path

from miniorbit.cli import display
from miniorbit.results._sweep_tables import Row, found_in_words


def show_found(folder: Path, found: Sequence[Row]) -> None:
    """Print a line for each search and app, and then where the results are."""
    print(*map(found_in_words, found), sep="\n")
    display._print_location(folder)
