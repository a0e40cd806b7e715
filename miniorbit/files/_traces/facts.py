"""Sums up a trace as it was read, for `describe` and for a run's summary."""

from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.files._traces.curves import WAYS, Curve, Reading, mean

SHORTEST_SHOWN_S = 0.01


def facts(path: Path, reading: Reading) -> dict[str, Any]:
    """Return a trace's length, rate, delay and loss, as a dictionary fit for JSON.

    The file is known only by its name, so that a repeated run has the same facts.
    """
    trace = reading.trace
    found: dict[str, Any] = {
        "file": path.name,
        "format": reading.form,
        "columns": reading.columns,
        "length_s": round(max(float(curve.times_s[-1]) for curve in trace.values()), 6),
    }
    for way in WAYS:
        rate, delay, loss = (trace.get((way, what)) for what in ("rate", "delay", "loss"))
        found[f"{way}link"] = {
            "rate_mbps": rate and _range(_by_seconds_if_fine(rate), 1),
            "delay_ms": delay and _range(delay, 1000),
            "loss": loss and round(mean(loss), 6),
        }
    if (pings := reading.pings) and np.isfinite(pings.rtt_ms).any():
        lost = reading.round_trip_loss or float(np.isnan(pings.rtt_ms).mean())
        found["round_trips"] = {
            "count": len(pings.rtt_ms),
            "loss": round(lost, 6),
            "median_ms": round(float(np.nanmedian(pings.rtt_ms)), 3),
        }
    return found | {"warnings": [text.replace(str(path), path.name) for text in reading.warnings]}


def _range(curve: Curve, scale: float) -> dict[str, float]:
    figures = {"min": curve.values.min(), "mean": mean(curve), "max": curve.values.max()}
    return {name: round(float(value * scale), 6) for name, value in figures.items()}


def _by_seconds_if_fine(rate: Curve) -> Curve:
    """A rate of single packets, as Mahimahi has it, is shown by its mean over each second."""
    times_s, mbps = rate
    if np.median(np.diff(times_s)) >= SHORTEST_SHOWN_S:
        return rate
    edges_s = np.linspace(0, times_s[-1], int(np.clip(times_s[-1], 1, 1e6)) + 1)
    megabits = np.interp(edges_s, times_s, np.append(0, np.cumsum(mbps * np.diff(times_s))))
    return Curve(edges_s, np.diff(megabits) / np.diff(edges_s))
