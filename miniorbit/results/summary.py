"""Condenses a run into summary.json."""

from importlib.metadata import version
from typing import Any

import numpy as np

from miniorbit.ground.coverage import by_name, uncovered_by_name
from miniorbit.measurements import (
    LATENCY_BIN_MS,
    FlowResult,
    Measurements,
    PathChange,
    PingResult,
    RelayedPath,
    quantile,
)
from miniorbit.results import _convergence
from miniorbit.results._fairness import fairness
from miniorbit.results._programs import program_summary
from miniorbit.results._records import record_summary
from miniorbit.results._tcp_sessions import tcp_summary
from miniorbit.results._timeline import sendings
from miniorbit.results.folder import FORMAT_VERSION
from miniorbit.results.recovery import _recoveries, lost_after_healing
from miniorbit.results.sessions import session_summary
from miniorbit.routing import Policy
from miniorbit.routing.control.signalling import formula
from miniorbit.routing.interface._header_routes import HEADER_BYTES
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import GROUND
from miniorbit.world import World


def opening_summary(world: World, engine: str, app: str) -> dict[str, Any]:
    """Return the summary that is written before a run starts.

    It is marked incomplete and stays on disk until the run ends, so a killed run shows as such.
    """
    return {
        "format_version": FORMAT_VERSION,
        "miniorbit_version": version("miniorbit"),
        "complete": False,
        "error": "the run has not ended, or was killed",
        "engine": engine,
        "app": app,
        "seed": world.scenario.seed,
        "satellites": world.constellation.size,
        "controllers": world.clusters.count,
        "rate_scale": world.rates.scale,
        "duration_s": 0,
        **({"warmup_s": world.scenario.warmup_s} if world.scenario.warmup_s else {}),
        "packets_sent": 0,
        "packets_delivered": 0,
        "packets_in_flight": 0,
        "drop_rate": None,
        "drops": {},
        "ecn_marks": 0,
        "latency_ms": {"mean": None, "p50": None, "p99": None},
        "packet_hops": 0,
        "handovers": 0,
        "setup_s": None,
        "wall_s": None,
        **({"traces": traces} if (traces := world.access._trace_facts) else {}),
    }


def summarise(
    world: World,
    app: str,
    measured: Measurements,
    wall_s: float,
    policy: type[Policy] | None = None,
) -> dict[str, Any]:
    """Return the final summary of a run that took `wall_s` real seconds.

    `policy` is the app's routing policy. The signalling of an app without one is not counted.
    """
    histogram = measured.latency_histogram
    from_s, run_s = _warm_up_s(world, measured), measured.without_skips(measured.duration_s)
    # For the gaps in coverage, time is counted from the warm-up's end, without the skips.
    moved = {c.time_s: c.time_s for c in measured.handovers}
    if measured.skipped or from_s:
        moved = {time_s: _counted_s(measured, from_s, time_s) for time_s in moved}
    handovers = [change._replace(time_s=moved[change.time_s]) for change in measured.handovers]
    counted_s = _counted_s(measured, from_s, measured.duration_s)
    return {
        **opening_summary(world, measured.engine, app),
        "complete": measured.complete,
        "error": measured.error,
        "duration_s": round(measured.duration_s, 3),
        "skipped_s": round(measured.duration_s - run_s, 3),
        "packets_sent": measured.packets_sent,
        "packets_delivered": measured.packets_delivered,
        "packets_in_flight": measured.packets_in_flight,
        "drop_rate": _ratio(sum(measured.drops.values()), measured.packets_sent),
        "drops": measured.drops,
        "ecn_marks": measured._ecn_marks,
        "latency_ms": {
            "mean": _ratio(measured.latency_sum_ms, measured.packets_delivered),
            "p50": quantile(histogram, LATENCY_BIN_MS, 0.5),
            "p99": quantile(histogram, LATENCY_BIN_MS, 0.99),
        },
        "packet_hops": measured.packet_hops,
        "handovers": sum(
            NOBODY not in (c.old, c.new) for c in measured.handovers if c.time_s >= from_s
        ),
        "setup_s": round(measured.setup_s, 3),
        "wall_s": round(wall_s, 3),
        "uncovered_s": uncovered_by_name(handovers, world.terminals, counted_s),
        "out_of_reach_s": by_name(measured.out_of_reach_s, world.terminals),
        "islands": measured._islands,
        "sessions": session_summary(world, measured),
        **tcp_summary(world, measured),
        "failures": _failures(world, measured),
        "convergence_ms": _convergence.summary(measured, from_s),
        "signalling": _signalling(world, measured, counted_s) | _overhead(measured, policy),
        "relayed_paths": _relayed_paths(world, measured),
        "iperf": _iperf(measured.flows),
        "ping": _ping(measured.pings, from_s),
        **record_summary(measured._records, from_s),
        "fairness": fairness(world, measured),
        **program_summary(world.scenario, measured),
        **({"single_agent": True} if policy and policy._is_single_agent else {}),
        **measured.details,
    }


def _warm_up_s(world: World, measured: Measurements) -> float:
    return min(world.scenario.warmup_s, measured.duration_s)


def _counted_s(measured: Measurements, from_s: float, until_s: float) -> float:
    """How much of the time between the two was really run."""
    return max(0, measured.without_skips(until_s) - measured.without_skips(from_s))


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _failures(world: World, measured: Measurements) -> dict[str, Any] | None:
    rows, unrecovered = _recoveries(world, measured, world.scenario.warmup_s)
    if not rows:
        return None
    names = world.terminals.names
    return {
        "count": len(rows),
        "longest_recover_s": max(
            (r.recover_s for r in rows if r.recover_s is not None), default=None
        ),
        "flows_unrecovered": sum(row.flows_unrecovered or 0 for row in rows),
        "unrecovered": [f"{names[near]} to {names[far]}" for near, far in sorted(unrecovered)],
        "lost_after_healing": lost_after_healing(world, measured),
    }


def _signalling(world: World, measured: Measurements, counted_s: float) -> dict[str, Any]:
    updates = counted_s / world.scenario.routing.update_interval_s
    return {
        "counted": measured.signalling,
        "counted_per_update": _ratio(sum(measured.signalling.values()), updates),
        "counted_bytes": measured.signalling_bytes,
        "counted_bytes_per_update": _ratio(sum(measured.signalling_bytes.values()), updates),
        "formula_per_update": formula(world.constellation, world.clusters),
    }


def _overhead(measured: Measurements, policy: type[Policy] | None) -> dict[str, float | None]:
    """The control messages' and the path headers' shares of all bytes between satellites."""
    control_bytes = sum(measured.signalling_bytes.values())
    all_bytes = int(measured.links.bytes[:, : GROUND - 1].sum())
    if not (has_routers := "routers" in measured.details):  # the links have counted their packets
        all_bytes += control_bytes
    share = _ratio(control_bytes, all_bytes) if policy or has_routers else None
    figures = {"share_of_traffic": share}
    if policy and policy._writes_paths_into_packets:  # then every such packet has a header
        figures["header_bytes"] = header_bytes = HEADER_BYTES * measured.packet_hops
        figures["header_share_of_traffic"] = _ratio(header_bytes, all_bytes)
    return figures


def _relayed_paths(world: World, measured: Measurements) -> dict[str, float] | None:
    """How many of the recorded paths pass a gateway, if the scenario's gateways relay."""
    if not world.scenario.relays or not (paths := _counted_paths(world, measured)):
        return None
    count = sum(isinstance(path, RelayedPath) for path in paths)
    return {"count": count, "of": len(paths), "share": count / len(paths)}


def _counted_paths(world: World, measured: Measurements) -> list[PathChange]:
    """The paths that were taken after the warm-up, and those still in use when it ended."""
    if not (from_s := world.scenario.warmup_s):
        return measured.paths
    last = {path[1:3]: path for path in sorted(measured.paths) if path.time_s < from_s}
    plan = world.sessions
    runs_on = (plan.start_s < from_s) & (from_s < plan.end_s)
    pairs = set(zip(plan.source[runs_on].tolist(), plan.destination[runs_on].tolist(), strict=True))
    for sending in sendings(world, measured._actions, measured.engine):
        pairs.update(sending.directions if sending.start_s < from_s < sending.end_s else ())
    in_use = [last[pair] for pair in pairs if pair in last]
    return in_use + [path for path in measured.paths if path.time_s >= from_s]


def _iperf(flows: list[FlowResult]) -> dict[str, Any] | None:
    if not flows:
        return None
    datagrams = sum(flow.datagrams or 0 for flow in flows)
    lost = sum(flow.datagrams_lost or 0 for flow in flows)
    summary: dict[str, Any] = {
        "flows": sum(flow._counts for flow in flows),
        "errors": [f"{f.source} to {f.destination}: {f.error}" for f in flows if f.error],
        "udp_datagrams": datagrams,
        "udp_lost": lost,
        "udp_loss_rate": _ratio(lost, datagrams),
    }
    for protocol in ("udp", "tcp"):
        rates = [
            flow.received_mbps
            for flow in flows
            if flow.protocol == protocol and flow.received_mbps is not None
        ]
        summary[f"{protocol}_mbps"] = sum(rates) if rates else None
    return summary


def _ping(pings: list[PingResult], from_s: float) -> dict[str, Any] | None:
    if not pings:
        return None
    # The margin keeps a ping that is due just as the warm-up ends, in spite of rounding.
    counted = [rtt for ping in pings for at_s, rtt in ping.samples if at_s > from_s - 1e-9]
    sent, rtts = len(counted), [rtt for rtt in counted if rtt is not None]
    return {
        "sent": sent,
        "lost": sent - len(rtts),
        "loss_rate": _ratio(sent - len(rtts), sent),
        "duplicates": sum(ping.duplicates for ping in pings),
        "rtt_p50_ms": float(np.median(rtts)) if rtts else None,
    }
