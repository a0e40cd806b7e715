"""Jain's fairness index of a run's flows and sessions."""

from collections.abc import Sequence

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.measurements import Measurements
from miniorbit.results.sessions import session_columns
from miniorbit.world import World


def jain_index(shares: Sequence[float] | Floats) -> float | None:
    """Return (Σx)² / (n Σx²): 1 if all are equal, and 1/n if one has everything.

    It is None for fewer than two values, or if all are 0.
    """
    values = np.asarray(shares, float)
    if len(values) < 2 or not values.any():
        return None
    return min(float(values.sum() ** 2 / (len(values) * values @ values)), 1.0)


def fairness(world: World, measured: Measurements) -> dict[str, float | None]:
    """Return the index of the flows' received rates, and of the sessions' delivered shares."""
    indices = {
        protocol: jain_index(
            [f.received_mbps or 0 for f in measured.flows if f.protocol == protocol]
        )
        for protocol in ("tcp", "udp")
    }
    columns = session_columns(world, measured)
    settled = columns["delivered"] + columns["lost"]
    counts = (settled > 0) & np.logical_not(world.sessions._in_warm_up)
    return indices | {"sessions": jain_index(columns["delivered"][counts] / settled[counts])}
