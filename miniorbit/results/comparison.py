"""Formats the summaries of runs for people: a side-by-side table, and warnings."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from miniorbit.errors import _counted
from miniorbit.results._programs import program_caveats

Summary = Mapping[str, Any]
# Each row is a label, a key in the summary and a style. A style is a format string, "%" for a
# percentage, or "count" for a row that is left out when it is 0 in every run.
ROWS = (
    ("Warm-up, left out", "warmup_s", "{:g} s"),
    ("UDP lost{by}", "iperf.udp_loss_rate", "%"),
    ("UDP received{by}", "iperf.udp_mbps", "{:.2f} Mbit/s"),
    ("TCP received{by}", "iperf.tcp_mbps", "{:.2f} Mbit/s"),
    ("Fairness of the TCP flows", "fairness.tcp", "{:.3f}"),
    ("Programs that went wrong", "programs.failed", "count"),
    ("Pings lost", "ping.loss_rate", "%"),
    ("Ping round trip, median", "ping.rtt_p50_ms", "{:.1f} ms"),
    ("Packets sent", "packets_sent", "{:,}"),
    ("Packets dropped", "drop_rate", "%"),
    ("  full ISL buffer", "drops.isl_buffer", "count"),
    ("  full downlink", "drops.downlink", "count"),
    ("  full uplink", "drops.uplink", "count"),
    ("  burst at flow set-up", "drops.flow_setup", "count"),
    ("  no route", "drops.no_route", "count"),
    ("  link down", "drops.link_down", "count"),
    ("  hop limit", "drops.hop_limit", "count"),
    ("  no coverage", "drops.no_coverage", "count"),
    ("  by CoDel or RED", "drops.aqm", "count"),
    ("  random loss", "drops.random_loss", "count"),
    ("Least possible drop rate", "least_drop_rate", "%"),
    ("ECN marks", "ecn_marks", "count"),
    ("Packets that looped", "loops", "count"),
    ("Latency, mean", "latency_ms.mean", "{:.1f} ms"),
    ("Latency, 99th percentile", "latency_ms.p99", "{:.1f} ms"),
    ("Sessions within budget", "sessions.within_budget", "%"),
    ("TCP sessions completed", "tcp_sessions.completed", "%"),
    ("  completion time, median", "tcp_sessions.completion_s.p50", "{:.3f} s"),
    ("  99th percentile", "tcp_sessions.completion_s.p99", "{:.3f} s"),
    ("  goodput of a session, mean", "tcp_sessions.goodput_mbps", "{:.2f} Mbit/s"),
    ("Longest recovery from a failure", "failures.longest_recover_s", "{:.2f} s"),
    ("Convergence time, mean", "convergence_ms.mean", "{:,.1f} ms"),
    ("Convergence time, longest", "convergence_ms.max", "{:,.1f} ms"),
    ("Signalling per update", "signalling.counted_per_update", "{:,.0f} packet-hops"),
    ("  in bytes", "signalling.counted_bytes_per_update", "{:,.0f} byte-hops"),
    ("Paths in headers, of all bytes", "signalling.header_share_of_traffic", "%"),
    ("Handovers", "handovers", "{:,}"),
    ("Fidelity", "fidelity.verdict", "{}"),
    ("Lost by the machine", "fidelity.packets_lost_by_machine", "{:,}"),
    ("Clock", "clock", "{}"),
    ("Pace", "pace", "{:.2f}"),
    ("Set-up", "setup_s", "{:.1f} s"),
    ("Wall time", "wall_s", "{:.1f} s"),
)


def lookup(summary: Summary, key: str) -> Any:
    """Return a summary's figure by a dotted key such as `latency_ms.mean`, or None if absent."""
    value: Any = summary
    for part in key.split("."):
        value = value.get(part) if value else None
    return value


def percent(share: float) -> str:
    """Format a fraction as a percentage, with enough decimals that a tiny one is not shown as 0."""
    if share == 0 or share >= 1e-3:
        return f"{share:.2%}"
    return f"{share:.{-1 - math.floor(math.log10(share))}%}"  # two significant digits


def side_by_side(summaries: Sequence[Summary]) -> list[list[str]]:
    """Return a table row for each figure that any run has: a label, then a cell for each run."""
    rows, by = [], " (iperf3)" * all(summary["engine"] == "emulate" for summary in summaries)
    for label, key, style in ROWS:
        values = [lookup(summary, key) for summary in summaries]
        if key == "failures.longest_recover_s" and any(map(_unrecovered, summaries)):
            times = ["-" if value is None else style.format(value) for value in values]
            names = [_unrecovered(summary, most=2) for summary in summaries]
            rows += [
                [label, *("never" if n else time for n, time in zip(names, times, strict=True))],
                ["  flows that never recovered", *(named or "none" for named in names)],
                ["  longest among the others", *times],
            ]
        elif any(values) or (style != "count" and any(value is not None for value in values)):
            show = percent if style == "%" else ("{:,}" if style == "count" else style).format
            rows.append(
                [label.format(by=by), *("-" if value is None else show(value) for value in values)]
            )
    return rows


def _unrecovered(summary: Summary, most: int = 5) -> str:
    """Name the flows that never recovered from a failure. The text is empty if there are none."""
    if names := lookup(summary, "failures.unrecovered"):
        return _first_few(names, most)
    count = lookup(summary, "failures.flows_unrecovered")  # earlier releases stored no names
    return _counted(count, "flow") if count else ""


def _first_few(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def caveats(summary: Summary) -> list[str]:
    """Return the warnings that a reader must see before trusting a run's figures."""
    notes = []
    if not summary["complete"]:
        notes.append(f"incomplete: it stopped after {summary['duration_s']:g} s")
    elif not summary["packets_sent"] and not summary.get("arp_unanswered"):
        notes.append("no packets were sent; the scenario has no traffic in this time")
    if summary["duration_s"] < summary.get("warmup_s", 0):
        notes.append("it ended within its warm-up, so no figure has anything to count")
    if skipped_s := summary.get("skipped_s"):
        notes.append(
            f"skipped {skipped_s:,.0f} s without traffic, so handovers and signalling cover only "
            "the rest; motion.skip_idle_s = 0 simulates it all"
        )
    if changes := summary.get("changes_by_hand"):
        notes.append(
            f"{_counted(changes, 'change')} by hand affected these figures; "
            "actions.csv has the list"
        )
    if summary.get("single_agent"):
        notes.append("a single agent saw every load and flow, which no cluster's controller does")
    notes += [f"its policy {cause}" for cause in summary.get("unrepeatable", ())]
    notes += _trace_caveats(summary) + _app_caveats(summary) + list(program_caveats(summary))
    for key, lack in (("uncovered_s", "no satellite in view"), ("out_of_reach_s", "out of reach")):
        if seconds := summary.get(key):
            worst = sorted(seconds, key=seconds.get, reverse=True)
            named = ", ".join(f"{name} ({seconds[name]:g} s)" for name in worst[:5])
            more = f" and {len(worst) - 5} more" if len(worst) > 5 else ""
            whom = "of" if key == "uncovered_s" else "of a gateway or the home PoP:"
            notes.append(f"{lack} {whom} {named}{more}")
    if islands := summary.get("islands"):
        notes.append(_on_islands(islands["count"], islands["apart_s"]))
    if lookup(summary, "relayed_paths.count"):
        relayed = summary["relayed_paths"]
        notes.append(
            f"gateways relayed {relayed['count']:,} of {relayed['of']:,} paths "
            f"({percent(relayed['share'])}); a search that knows the whole network chose those "
            "gateways, and the app routed only within each leg"
        )
    unroutable = islands["packets"] if islands else 0
    if summary["drops"].get("no_route", 0) - unroutable > summary["packets_sent"] / 2:
        notes.append("the app gave most packets no route")
    if named := _unrecovered(summary):
        notes.append(
            f"never recovered from a failure: {named}; nothing more arrived before the flow or "
            "the run ended, see failures.csv"
        )
    if lost := lookup(summary, "failures.lost_after_healing"):
        notes.append(
            f"routing lost {_counted(lost, 'packet')} long after the last failure had healed"
        )
    if lookup(summary, "fidelity.reasons") and not summary.get("broadcast_storm"):
        notes.append(_on_the_verdict(summary))
    if summary["complete"]:
        notes += [f"the flow from {error}" for error in lookup(summary, "iperf.errors") or []]
    return notes


def _trace_caveats(summary: Summary) -> list[str]:
    """Return what was guessed, assumed or ignored in the run's traces."""
    traces = summary.get("traces", {}).values()
    return list(dict.fromkeys(warning for trace in traces for warning in trace["warnings"]))


def _on_islands(count: int, apart_s: Mapping[str, float]) -> str:
    worst = sorted(apart_s, key=lambda pair: -apart_s[pair])
    named = _first_few([f"{pair} ({apart_s[pair]:g} s)" for pair in worst])
    return (
        f"the satellites form up to {count:,} islands that no links join, and no routing can "
        f"connect ends that are on different islands: {named}; see constellation.isls and any "
        "failures, or let gateways relay between the islands"
    )


def _on_the_verdict(summary: Summary) -> str:
    fidelity = summary["fidelity"]
    reasons, affected = "; ".join(fidelity["reasons"]), fidelity.get("affected", ["all figures"])
    if fidelity["verdict"] == "no evidence":
        return f"there is no evidence that the machine kept up: {reasons}"
    figures = "these figures" if affected == ["all figures"] else ", nor ".join(affected)
    advice = ""
    if slowdown := fidelity["suggested_slowdown"]:
        clocks = {"waiting": " --clock waiting", "steady": ", or --clock waiting"}
        advice = f"; try --slowdown {slowdown}{clocks.get(summary.get('clock', ''), '')}"
    return f"the machine fell behind, so do not trust {figures}: {reasons}{advice}"


def _passed_verdict(verdict: str | None) -> bool:
    """Whether a run with this verdict belongs in a mean. A simulation has no verdict."""
    return verdict in (None, "kept up")


def _app_caveats(summary: Summary) -> list[str]:
    """Return what an emulation noticed about its app or its controller."""
    notes = []
    if storm := summary.get("broadcast_storm"):
        notes.append(
            f"a broadcast storm: {_counted(storm['broadcasts'], 'broadcast')} became "
            f"{storm['copies']:,} copies, so do not trust these figures; a constellation is full "
            "of loops, so the app must flood along a tree, or answer ARP itself"
        )
    if closed := summary.get("controller_closed"):
        switches = _counted(closed["switches"], "switch", "switches")
        notes.append(
            f"the controller closed its connections to {switches}, "
            f"beginning at {closed['at_s']:g} s"
        )
    if (unanswered := summary.get("arp_unanswered")) and not storm:
        names = ", ".join(list(unanswered)[:5]) + " and others" * (len(unanswered) > 5)
        notes.append(
            f"ARP went unanswered for {names} ({_counted(sum(unanswered.values()), 'request')}); "
            + (
                "ARP cannot pass between islands"
                if summary.get("islands")
                else "the app must answer ARP requests, or deliver them"
            )
        )
    if exceptions := summary.get("app_exceptions"):
        notes.append(
            f"the app raised {_counted(exceptions, 'exception')}; see logs/controller*.log"
        )
    return notes + _unseen_losses(summary)


def _unseen_losses(summary: Summary) -> list[str]:
    """Return the warnings of which a script that drives the network must hear too."""
    notes = []
    if (pairs := summary.get("lost_after_handover")) and not summary.get("islands"):
        named = _first_few([f"{pair} (at {time_s:g} s)" for pair, time_s in pairs.items()])
        notes.append(
            f"nothing more got through after a handover between {named}; "
            + (
                "the app did not learn the host's new place, in spite of --follow-hosts"
                if lookup(summary, "app_options.follow_hosts")
                else "if the app expects hosts to stay at their switches, add --follow-hosts"
            )
        )
    if time_s := summary.get("new_addresses_from_s"):
        notes.append(
            f"the app did not learn a host's new place, so from {time_s:g} s on, --follow-hosts "
            "showed it each host that moved under a new MAC address"
        )
    if undelivered := summary.get("undelivered"):
        kinds = {"ipv6": "IPv6", "multicast": "IPv4 multicast or broadcast", "not_ip": "non-IP"}
        counts = " and ".join(
            _counted(n, f"{kinds[kind]} packet") for kind, n in undelivered.items()
        )
        notes.append(
            f"{counts} reached no host; a policy routes only unicast IPv4, and an ordinary "
            "Ryu app must forward other packets itself, over links that have room for them"
        )
    if summary.get("ignored_qos"):
        notes.append(
            "Open vSwitch's QoS, queues and policing were set up, but do not shape the emulated "
            "links; use OpenFlow meters, link_changes or links.priority_queues"
        )
    return notes
