"""Fits the access model to the first half of a dish's traces, and judges it on the second.

    scripts/fit_access.py PING_FILE [IPERF3_JSON]

The files may be in any form that docs/access.md lists. The model's path is that of `starlink-dish`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit
from scipy.stats import gamma, norm

import miniorbit
from miniorbit.files.pings import read_pings
from miniorbit.files.traces import read_trace

SLOT_S, FIRST_UTC_S = 15, 12
SETTLED_S = 0.6  # round trips just after a reconfiguration are left out
FITTED_SHARES = np.arange(0.15, 0.96, 0.05)


def simulated_rtts(settings: dict) -> np.ndarray:
    scenario = miniorbit.load_scenario("starlink-dish", {"duration_s": 3600, **settings})
    with tempfile.TemporaryDirectory() as folder:
        rtts = miniorbit.simulate(scenario, out=folder).tables["pings"]["rtt_ms"]
    return np.array(rtts, float)


def median_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The log-normal distribution whose quantiles are nearest, by least squares."""
    fitted, _ = curve_fit(
        lambda sigmas, median, spread: median * np.exp(spread * sigmas),
        norm.ppf(FITTED_SHARES),
        np.quantile(values, FITTED_SHARES),
    )
    return fitted[0], fitted[1]


def fit_delays(sent_s: np.ndarray, rtt_ms: np.ndarray) -> dict[str, float]:
    """The two waits for a grant add up to a gamma distribution, on top of each period's delay."""
    slot, into_s = np.divmod(sent_s - FIRST_UTC_S, SLOT_S)
    kept = np.isfinite(rtt_ms) & (into_s > SETTLED_S)
    slots = [rtts for n in np.unique(slot) if len(rtts := rtt_ms[kept & (slot == n)]) >= 10]
    tenths = np.array([np.quantile(rtts, 0.1) for rtts in slots])
    above = np.concatenate([rtts - tenth for rtts, tenth in zip(slots, tenths, strict=True)])
    shape = gamma.ppf(FITTED_SHARES, 2) - gamma.ppf(0.1, 2)
    jitter_ms = np.quantile(above, FITTED_SHARES) @ shape / (shape @ shape)  # least squares
    least_ms, path_ms = np.nanmin(rtt_ms), simulated_rtts({"access": {}})
    own_ms = np.maximum(tenths - jitter_ms * gamma.ppf(0.1, 2) - least_ms, 0.1)
    median_ms, spread = median_and_spread(own_ms / 2)
    return {
        "delay_ms": max(least_ms - np.nanmedian(path_ms), 0) / 2,
        "slot_delay_ms": median_ms,
        "slot_delay_spread": spread,
        "jitter_ms": jitter_ms,
    }


def figures(rtt_ms: np.ndarray) -> str:
    cells = [f"{ms:.0f} ms" for ms in np.nanpercentile(rtt_ms, [0, 50, 95])]
    return " | ".join([*cells, f"{np.isnan(rtt_ms).mean():.1%}"])


def main(ping_file: str, iperf_file: str | None = None) -> None:
    sent_s, rtt_ms = read_pings(Path(ping_file))
    half = len(rtt_ms) // 2
    fitted = fit_delays(sent_s[:half], rtt_ms[:half])
    if iperf_file:
        times_s, mbps = read_trace(Path(iperf_file), only="down")["down", "rate"]
        megabits = np.append(0, np.cumsum(mbps * np.diff(times_s)))
        edges_s = np.arange(0, times_s[-1] / 2 + 1, SLOT_S)
        slot_mbps = np.diff(np.interp(edges_s, times_s, megabits)) / SLOT_S
        fitted |= {"downlink_mbps": np.median(slot_mbps), "rate_spread": np.log(slot_mbps).std()}
    settings = {f"access.{key}": round(float(value), 2) for key, value in fitted.items()}
    print(*(f"--set {key}={value}" for key, value in settings.items()))
    print("| Round trip | Least | Median | 95th percentile | Lost |\n|---|---|---|---|---|")
    print(f"| First half | {figures(rtt_ms[:half])} |\n| Second half | {figures(rtt_ms[half:])} |")
    print(f"| The model, simulated for an hour | {figures(simulated_rtts(settings))} |")


if __name__ == "__main__":
    main(*sys.argv[1:3])
