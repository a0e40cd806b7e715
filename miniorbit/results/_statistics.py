"""Means over seeds, with their confidence intervals."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev


def mean_and_margin(values: Sequence[float]) -> tuple[float, float | None]:
    """Return the mean, and half its 95% confidence interval by Student's t.

    A single value has no interval, so its margin is None.
    """
    from scipy.special import stdtrit

    if len(values) < 2:
        return values[0], None
    error = stdev(values) / math.sqrt(len(values))
    return fmean(values), float(stdtrit(len(values) - 1, 0.975) * error)
