"""Judges the stalls of a run, and the waits of its clock, by who could feel them.

Under a steady clock everything feels a stall. A waiting clock hides stalls from all that follows
it, but the kernel's TCP and a controller outside the run keep the machine's time.
"""

from typing import Any, NamedTuple

from ..parts import EmulationParts

LONGEST_STALL_MS = 100  # half of TCP's shortest retransmission timeout
TCP_LIMITS_MS = (("p50", 0.5, "half"), ("p99", 10, "1% of"))  # those of a packet's lateness
MOST_WAITED_SHARE = 0.05
MOST_NAMED = 5
EVERYTHING = "all figures"
TCP = "the TCP flows' figures, and those of traffic that shares a queue with them"
CONTROLLER = "the figures that depend on the controller's own timers"


class Finding(NamedTuple):
    """A reason not to trust some of a run's figures."""

    reason: str
    affected: str
    excess: float = 1.0
    """The figure as a multiple of its limit, if a slowdown would bring it down."""


def wait_figures(emulation: EmulationParts) -> dict[str, Any]:
    """The keys of `fidelity` that say how long the run has been held up, and by what."""
    run_clock, clock = emulation._run_clock, emulation.clock
    stall, waited_for = run_clock.longest_stall(), run_clock.waited_for_s()
    longest_first = sorted(waited_for, key=waited_for.__getitem__, reverse=True)
    return {
        "clock_waits": run_clock.waits,
        "storm_ended_the_waiting": run_clock.met_storm,
        "controller_is_outside": not (emulation.control_plane.controllers or emulation._routers),
        "waited_s": round(run_clock.waited_s(), 3),
        "waited_share": round(1 - pace(emulation) * clock.slowdown, 4),
        "waited_for_s": {name: round(waited_for[name], 3) for name in longest_first[:MOST_NAMED]},
        "longest_stall": stall
        and {
            "length_ms": round(1000 * stall.length_s / clock.slowdown, 1),
            "at_s": round(max(0, clock.at(stall.at_s)), 2),
            "part": stall.part,
        },
    }


def pace(emulation: EmulationParts) -> float:
    """The scenario seconds that have passed for each real second since time 0."""
    now_s = max(emulation.clock.now(), 1e-3)
    return now_s / (now_s * emulation.clock.slowdown + emulation._run_clock.waited_s())


def felt_waits(figures: dict[str, Any]) -> list[Finding]:
    """The stalls and waits that were too long for something that could feel them."""
    stall = figures.get("longest_stall") or {"length_ms": 0}
    has_stalled = stall["length_ms"] > LONGEST_STALL_MS
    stalled = has_stalled and (
        f"a stall of {stall['length_ms'] / 1000:.2g} s at {stall['at_s']:g} s, "
        f"in {stall['part']} (limit {LONGEST_STALL_MS / 1000:g} s)"
    )
    if not figures.get("clock_waits"):
        return [Finding(f"there was {stalled}", EVERYTHING)] if stalled else []
    if figures.get("storm_ended_the_waiting"):
        return [Finding("packets multiplied in a storm, so the clock stopped waiting", EVERYTHING)]
    findings, tcp_ms = [], figures["tcp_waits_ms"]
    if stalled and (tcp_ms["max"] or 0) > LONGEST_STALL_MS:
        findings.append(Finding(f"the kernel's TCP cannot wait, and saw {stalled}", TCP))
    elif (tcp_ms["max"] or 0) > LONGEST_STALL_MS:
        reason = f"the clock waited {tcp_ms['max']:.3g} ms while one TCP packet was under way"
        findings.append(Finding(f"{reason} (limit {LONGEST_STALL_MS})", TCP))
    for statistic, limit_ms, share in TCP_LIMITS_MS:
        if (value_ms := tcp_ms[statistic] or 0) > limit_ms:
            reason = (
                f"the clock waited {value_ms:.3g} ms or more while {share} the TCP packets were "
                f"under way (limit {limit_ms:g})"
            )
            findings.append(Finding(reason, TCP, value_ms / limit_ms))
    if figures["controller_is_outside"] and stalled:
        findings.append(Finding(f"the controller cannot wait, and saw {stalled}", CONTROLLER))
    elif figures["controller_is_outside"] and figures["waited_share"] > MOST_WAITED_SHARE:
        reason = (
            f"the clock waited for {figures['waited_share']:.0%} of the time, and the controller "
            f"cannot wait (limit {MOST_WAITED_SHARE:.0%})"
        )
        findings.append(Finding(reason, CONTROLLER))
    return findings
