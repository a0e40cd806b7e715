"""Reads an emulation's counters into measurements."""

import numpy as np

from miniorbit._warm_up import subtract
from miniorbit.ipc._journal import take_journals
from miniorbit.measurements import CAUSES, BurstCounts, Measurements
from miniorbit.routing.control._impairments import RETRANSMISSIONS
from miniorbit.routing.control.signalling import _HANDOVERS

from ..control._warm_up import read_counters
from ..hosts import tcp_buffer_bytes
from ..parts import EmulationParts
from ..traffic.overload import HOPELESS_S
from ..traffic.schedule import Traffic
from ._waits import EVERYTHING, pace
from .fidelity import fidelity
from .symptoms import symptoms


def measure(emulation: EmulationParts, traffic: Traffic, duration_s: float) -> Measurements:
    """Gathers the counters of the links, controllers and hosts at the end of a run."""
    backend, control, tables = emulation.backend, emulation.control_plane, emulation.engine.tables
    totals, header, bursts = backend.totals(), tables.header.copy(), tables.bursts.copy()
    drops = {cause: totals[cause] for cause in CAUSES}
    sent, delivered = int(header["sent"]), int(header["delivered"])
    # Table misses that a failed controller never returned are routing losses, not the machine's.
    table_misses = int(tables.links["table_misses"][control.orphaned].sum())
    drops["no_route"] += max(0, table_misses - control.returned)
    missing = sent - delivered - totals["held"] - sum(drops.values())
    lost, surplus = max(0, missing), max(0, -missing)
    if not control.counts_every_drop:
        # An ordinary Ryu app may drop or copy any packet. Copies sent on dead links are no losses.
        drops["no_route"] += max(0, lost - int(header["refused_by_hosts"]))
        drops["link_down"] -= min(drops["link_down"], surplus)
    warmup_s = emulation.world.scenario.warmup_s
    ns_per_ms = 1e6 * emulation.options.slowdown
    known = 1 if backend.stamps_paths else np.nan  # the kernel's hops leave no trace in a frame
    kinds = [*control._signalling_kinds]
    kinds += [kind for kind in (_HANDOVERS, RETRANSMISSIONS) if control.counts[kind]]
    measurements = Measurements(
        engine="emulate",
        complete=traffic.error is None,
        error=traffic.error,
        duration_s=duration_s,
        setup_s=emulation.setup_s,
        packets_sent=sent,
        packets_delivered=delivered,
        packets_in_flight=totals["held"],
        drops=drops,
        packet_hops=totals["hops"],
        latency_sum_ms=int(header["latency_sum_ns"]) / ns_per_ms,
        latency_histogram=header["latency"],
        bursts=BurstCounts(
            sent=bursts["sent"],
            in_flight=np.zeros_like(bursts["sent"]),
            delivered=bursts["delivered"],
            latency_ms=bursts["latency_ns"] / ns_per_ms,
            propagation_ms=known * bursts["propagation_ns"] / ns_per_ms,
            transmission_ms=known * bursts["transmission_ns"] / ns_per_ms,
            queueing_ms=known * bursts["queueing_ns"] / ns_per_ms,
            hops=known * bursts["hops"],
            last_sent_s=(bursts["last_born_ns"] - header["start_ns"]) / ns_per_ms / 1000,
        ),
        links=backend.link_counts(),
        link_bytes=list(emulation.orbits.link_bytes),
        link_changes=list(emulation.orbits.link_changes),
        unrouted=list(emulation.orbits.unrouted),
        handovers=[change for change in emulation.orbits.handovers if change.time_s < duration_s],
        paths=backend.paths(),
        signalling={kind: control.counts[kind] for kind in kinds},
        signalling_bytes={kind: control.counts[f"{kind}_bytes"] for kind in kinds},
        takeovers=control.takeovers,
        _convergence=control._ledger.rows(duration_s) if control.has_policy else None,
        out_of_reach_s=emulation.orbits.motion.out_of_reach_s(duration_s, warmup_s),
        _islands=emulation.orbits.motion._islands.findings(duration_s),
        _actions=sorted(emulation._actions, key=lambda row: row["time_s"]),
        _queues=backend._queue_log.until(round(emulation.clock.now(), 2)),
        _ecn_marks=backend._queue_log.marks(),
        flows=[flow.result(emulation.clock) for flow in traffic.flows],
        pings=[ping.result(emulation.clock) for ping in traffic.pings],
        _programs=[program.result() for program in traffic._programs],
    )
    measurements._records, measurements._reads = take_journals(emulation.sandbox.logs, duration_s)
    lost_by_machine = lost if control.counts_every_drop else None
    measurements.details = {
        "controllers": control.controllers or 1,
        "switches": int(emulation._started.sum()),
        "loops": int(header["loops"]) if backend.stamps_paths else None,
        "connected_s": round(emulation.connected_s, 3),
        "backend": backend.name,
        "backend_reason": emulation.backend_reason,
        "trunk": backend.trunk,
        "slowdown": emulation.options.slowdown,
        "clock": "waiting" if emulation._run_clock.waits else "steady",
        "pace": round(pace(emulation), 4),
        "fidelity": fidelity(emulation, sent, lost_by_machine, surplus),
        "controller_runtime": control.runtime.name.removesuffix("_green")
        if control.controllers
        else None,
        "tcp": {
            "congestion_control": emulation.world.scenario.traffic.congestion_control,
            "buffer_bytes": tcp_buffer_bytes(emulation.world),
        },
        **symptoms(emulation),
    }
    if emulation._routers:
        measurements.details |= {"controllers": 0, "routers": emulation._routers.summary()}
    if warmup_s:
        # A run may be stopped before its warm-up has ended.
        warm_up, unseen = emulation.orbits._warm_up or read_counters(
            backend, emulation.clock.slowdown
        )
        # The shaper does not see the drops of an ordinary app, or at a failed controller.
        warm_up.drops["no_route"] += min(unseen, drops["no_route"] - totals["no_route"])
        subtract(measurements, warm_up)
    verdict = measurements.details["fidelity"]
    if traffic.needed_slowdown:
        suggested = max(traffic.needed_slowdown, verdict["suggested_slowdown"] or 0)
        verdict |= {"verdict": "fell behind", "suggested_slowdown": suggested}
        verdict["affected"] = [EVERYTHING]
        verdict["reasons"].append(f"it was more than {HOPELESS_S} s behind")
    run_clock = emulation._run_clock
    if measurements.details["broadcast_storm"] or run_clock.met_storm or run_clock.hang:
        verdict["suggested_slowdown"] = None  # no slowdown helps
    if traffic.needed_slowdown:
        suggested = verdict["suggested_slowdown"]
        advice = f"run it again with --slowdown {suggested}" if suggested else "end the storm first"
        measurements.error = f"{traffic.error}; its results so far are kept; {advice}"
    return measurements
