"""Warns a Python program that a run has failed, since its figures look like any other run's."""

import warnings

from miniorbit.results.reading import Run


class IncompleteRunWarning(RuntimeWarning):
    """A run ended early. The command line hides this warning, and ends with an error instead."""


def warn_if_incomplete(run: Run) -> Run:
    """Return the run. The warning points at the line that called `simulate` or the like."""
    if not run.summary["complete"]:
        warnings.warn(
            f"{run.folder}: the run is incomplete, so do not use its figures: "
            f"{run.summary['error']}",
            IncompleteRunWarning,
            stacklevel=3,
        )
    return run
