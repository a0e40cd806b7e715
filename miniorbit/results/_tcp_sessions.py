"""Works out when TCP sessions completed, and what they transferred."""

from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.measurements import Measurements
from miniorbit.world import World


def _finished_s(world: World, measured: Measurements) -> Floats:
    """When each session's last burst had arrived whole. It is NaN if any burst has not."""
    plan, finished_s = world.sessions, np.zeros(len(world.sessions))
    assert measured._tcp_bursts is not None
    with np.errstate(invalid="ignore"):
        np.maximum.at(finished_s, plan.bursts.session, measured._tcp_bursts.finished_s)
    return finished_s


def session_ends_s(world: World, measured: Measurements) -> Floats:
    """Return when each session ended. A TCP session that did not complete ends with the run."""
    plan = world.sessions
    if measured._tcp_bursts is None:
        return plan.end_s
    finished_s = np.nan_to_num(_finished_s(world, measured), nan=measured.duration_s)
    return np.where(plan._is_tcp, finished_s, plan.end_s)


def tcp_columns(world: World, measured: Measurements) -> dict[str, Any]:
    """Return the columns that sessions.csv has if any session is TCP."""
    plan, bursts = world.sessions, measured._tcp_bursts
    if bursts is None:
        return {}
    received, retransmits = (
        np.bincount(plan.bursts.session, counts, len(plan)).astype(np.int64)
        for counts in (bursts.received_bytes, bursts.retransmits)
    )
    lasted_s = session_ends_s(world, measured) - plan.start_s
    return {
        "protocol": np.where(plan._is_tcp, "tcp", "udp"),
        "received_bytes": received,
        "retransmits": retransmits,
        "completion_s": _finished_s(world, measured) - plan.start_s,
        "goodput_mbps": 8e-6 * received / np.where(plan._is_tcp & (lasted_s > 0), lasted_s, np.nan),
    }


def tcp_summary(world: World, measured: Measurements) -> dict[str, Any]:
    """Return the summary's `tcp_sessions`, or nothing if none has begun after the warm-up."""
    plan = world.sessions
    has_begun = (world.scenario.warmup_s <= plan.start_s) & (plan.start_s < measured.duration_s)
    counts = plan._is_tcp & has_begun
    if measured._tcp_bursts is None or not counts.any():
        return {}
    columns = {name: values[counts] for name, values in tcp_columns(world, measured).items()}
    times_s = columns["completion_s"][~np.isnan(columns["completion_s"])]
    statistics: list[float | None] = [None] * 3
    if len(times_s):
        statistics = [float(times_s.mean()), *np.quantile(times_s, [0.5, 0.99]).tolist()]
    figures = {
        "count": int(counts.sum()),
        "completed": len(times_s) / int(counts.sum()),
        "completion_s": dict(zip(("mean", "p50", "p99"), statistics, strict=True)),
        "goodput_mbps": float(columns["goodput_mbps"].mean()),
        "retransmits": int(columns["retransmits"].sum()),
    }
    return {"tcp_sessions": figures}
