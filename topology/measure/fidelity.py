"""How closely the machine kept to the model, and whether that is close enough."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.measurements import quantile

from ..engine.tables import LATENESS_BIN_MS
from ..parts import EmulationParts
from ._waits import EVERYTHING, Finding, felt_waits, wait_figures

MOST_LOST = 1e-5
# The share of packets that may come too late for their place in a queue. Their lateness is not in
# the percentiles, so the limit is a tenth of the 1% that p99 leaves out.
MOST_MISSED_TURNS = 1e-3
NOTABLE_STEAL = 0.01  # this share of stolen CPU time can alone make 1% of the packets late
SHARES = {"p50": 0.5, "p99": 0.99, "max": 1}
LIMITS_MS = (
    ("packet_lateness_ms", "p50", 0.5, "half the packets were late by"),
    ("packet_lateness_ms", "p99", 10, "1% of the packets were late by"),
    ("host_packet_lateness_ms", "p50", 0.5, "half the hosts' packets were late by"),
    ("host_packet_lateness_ms", "p99", 10, "1% of the hosts' packets were late by"),
    ("link_update_lateness_ms", "p99", 50, "1% of the link updates were late by"),
    ("control_lag_ms", "p50", 50, "half the control round trips were slowed by"),
    ("control_lag_ms", "p99", 250, "1% of the control round trips were slowed by"),
)
_LOSSES_AT_HOSTS = {
    "packets_refused_by_hosts": "a host's interface refused {:,} packets",
    "packets_lost_at_sockets": "{:,} packets overflowed a socket of the shaper (link-engine)",
    "packets_too_long": "{:,} of the hosts' packets were too long for a link, and were discarded",
}
_FEWEST_PROBES = 10
_PROBES_FOR_P99 = 500  # five samples then lie beyond the percentile
_KEPT_UP, _FELL_BEHIND, _NO_EVIDENCE = "kept up", "fell behind", "no evidence"


def fidelity(
    emulation: EmulationParts, sent: int, lost_by_machine: int | None, surplus: int = 0
) -> dict[str, Any]:
    """The figures of how late the machine ran, together with the verdict on them.

    Times are in scenario milliseconds, except `link_update_work_ms`, `waited_s` and `waited_for_s`,
    which are real time.
    """
    slowdown, header = emulation.options.slowdown, emulation.engine.tables.header
    bin_ms, control = LATENESS_BIN_MS / slowdown, emulation.control_plane
    figures = {
        "packets_lost_by_machine": lost_by_machine,
        "surplus_packets": surplus,
        "packets_refused_by_hosts": int(header["refused_by_hosts"]),
        "packets_lost_at_sockets": int(header["socket_overflows"]),
        "packets_too_long": int(header["too_long"]),
        "packets_that_missed_their_turn": int(header["missed_turns"]),
        "packet_lateness_ms": _binned_spread(header["lateness"], bin_ms),
        "host_packet_lateness_ms": _binned_spread(header["host_lateness"], bin_ms),
        "tcp_waits_ms": _binned_spread(header["tcp_waits"], bin_ms),
        "link_update_lateness_ms": _spread(emulation.orbits.lateness_ms),
        "link_update_work_ms": _spread(emulation.orbits.work_ms),
        "control_lag_ms": _spread(control.lag_ms),
        "control_probes": len(control.lag_ms),
        "unanswered_probes": control.counts["unanswered_probes"],
        **wait_figures(emulation),
        "processor_time_stolen": emulation.steal.share(),
    }
    return verdict(figures, sent, slowdown) | figures


def verdict(figures: dict[str, Any], sent: int, slowdown: float) -> dict[str, Any]:
    """Judges whether the machine kept up. If not, gives the reasons and the figures that they
    affect, and suggests a slowdown. Without the samples to tell, the verdict is "no evidence"."""
    findings = [*felt_waits(figures), *_losses(figures, sent), *_lateness(figures)]
    if not findings:
        missing = _missing_evidence(figures)
        return {
            "verdict": _NO_EVIDENCE if missing else _KEPT_UP,
            "reasons": missing,
            "affected": [],
            "suggested_slowdown": None,
        }
    reasons, excess = [found.reason for found in findings], max(found.excess for found in findings)
    if (stolen := figures["processor_time_stolen"]) >= NOTABLE_STEAL:
        reasons.append(f"this virtual machine's host took {stolen:.0%} of its processor time")
    affected = list(dict.fromkeys(found.affected for found in findings))
    # Lateness grows much faster than the shortage of time, so a modest step is usually enough.
    step = 1.5 if excess < 10 else 2 if excess < 100 else 3
    return {
        "verdict": _FELL_BEHIND,
        "reasons": reasons,
        "affected": [EVERYTHING] if EVERYTHING in affected else affected,
        "suggested_slowdown": math.ceil(slowdown * step),
    }


def _losses(figures: dict[str, Any], sent: int) -> list[Finding]:
    reasons = []
    if (lost := figures["packets_lost_by_machine"] or 0) > MOST_LOST * sent:
        reasons.append(f"the machine lost {lost:,} of {sent:,} packets")
    # With an ordinary app the machine's losses are unknown, and copies may be the app's own.
    surplus = figures.get("surplus_packets", 0)
    if surplus > MOST_LOST * sent and figures["packets_lost_by_machine"] is not None:
        reasons.append(f"{surplus:,} more packets arrived or were dropped than were sent")
    if sum(figures.get(key, 0) for key in _LOSSES_AT_HOSTS) > MOST_LOST * sent:
        reasons += [
            words.format(figures[key])
            for key, words in _LOSSES_AT_HOSTS.items()
            if figures.get(key)
        ]
    if (missed := figures.get("packets_that_missed_their_turn", 0)) > MOST_MISSED_TURNS * sent:
        reasons.append(f"{missed:,} of {sent:,} packets were too late for their turn in a queue")
    if unanswered := figures.get("unanswered_probes"):
        reasons.append(f"{unanswered:,} probes of the control round trip were never answered")
    return [Finding(reason, EVERYTHING) for reason in reasons]


def _lateness(figures: dict[str, Any]) -> list[Finding]:
    findings, probes = [], figures.get("control_probes", _PROBES_FOR_P99)
    for figure, statistic, limit_ms, words in LIMITS_MS:
        # The other figures cover every packet and every update, but the probes are only a sample.
        if (figure, statistic) == ("control_lag_ms", "p99") and probes < _PROBES_FOR_P99:
            statistic, words = "max", f"one of only {probes} control round trips was slowed by"
        if (value_ms := figures[figure][statistic] or 0) > limit_ms:
            reason = f"{words} {float(f'{value_ms:.3g}'):,g} ms or more (limit {limit_ms:g})"
            findings.append(Finding(reason, EVERYTHING, value_ms / limit_ms))
    return findings


def _missing_evidence(figures: dict[str, Any]) -> list[str]:
    missing = []
    if figures["packet_lateness_ms"]["p50"] is None:
        missing.append("no packet arrived, so none could be timed")
    probes = figures.get("control_probes", _FEWEST_PROBES)
    if figures["control_lag_ms"]["p50"] is None or probes < _FEWEST_PROBES:
        missing.append(f"fewer than {_FEWEST_PROBES} control round trips were timed")
    return missing


def _spread(values: Sequence[float]) -> dict[str, float | None]:
    return {
        name: round(float(np.quantile(values, share)), 3) if values else None
        for name, share in SHARES.items()
    }


def _binned_spread(counts: Ints, bin_ms: float) -> dict[str, float | None]:
    return {name: quantile(counts, bin_ms, share) for name, share in SHARES.items()}
