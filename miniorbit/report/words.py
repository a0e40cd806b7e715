"""Writes the report's sentences, its warnings and its table of a sweep."""

from miniorbit.report.study import Estimate, Study, _trusted
from miniorbit.results.comparison import _passed_verdict, caveats, lookup, percent

ENGINE_WORDS = {"emulate": "on real switches", "simulate": "in the packet simulator"}
SWEEP_COLUMNS = (
    ("Packets dropped", "drop_rate", None),
    ("Latency, mean", "latency_ms.mean", "{:.1f}"),
    ("UDP lost", "iperf.udp_loss_rate", None),
    ("TCP received", "iperf.tcp_mbps", "{:.2f}"),
    ("Pings lost", "ping.loss_rate", None),
    ("Ping round trip", "ping.rtt_p50_ms", "{:.1f}"),
    ("Sessions within budget", "sessions.within_budget", None),
    ("Signalling per update", "signalling.counted_per_update", "{:,.0f}"),
)


def setting(study: Study) -> str:
    """Return a line on what was run: satellites, duration, engine, seed and varied values."""
    summary = next(iter(study.shown.values())).summary
    engines = " and ".join(
        sorted({ENGINE_WORDS[run.summary["engine"]] for run in study.shown.values()})
    )
    values = "".join(f", {key} = {v}" for key, v in zip(study.keys, study.values, strict=True))
    return (
        f"{summary['satellites']:,} satellites for {summary['duration_s']:,g} s {engines}, "
        f"seed {summary['seed']}{values}"
    )


def findings(study: Study) -> list[str]:
    """Return sentences that compare the apps' drop rates and latencies, lowest drop rate first."""
    measured = {app: run.summary for app, run in study.shown.items() if run.summary["packets_sent"]}
    if not measured:
        return ["No packets were sent."]
    ranked = sorted(measured, key=lambda app: measured[app]["drop_rate"])
    rates = [percent(measured[app]["drop_rate"]) for app in ranked]
    others = [f"{app} {rate}" for app, rate in zip(ranked[1:], rates[1:], strict=True)]
    sentences = [_join([f"{ranked[0]} dropped {rates[0]} of its packets", *others]) + "."]
    means = {app: ms for app in ranked if (ms := measured[app]["latency_ms"]["mean"]) is not None}
    if means:
        parts = [f"{ms:.1f} ms under {app}" for app, ms in means.items()]
        sentences.append(f"Delivered packets took on average {_join(parts)}.")
    verdicts = [lookup(summary, "fidelity.verdict") for summary in measured.values()]
    if "kept up" in verdicts and all(map(_passed_verdict, verdicts)):
        sentences.append("The machine kept up with the model.")
    return sentences


def warnings(study: Study) -> list[str]:
    """Return up to 20 distinct warnings from all runs, including the runs that are not shown."""
    notes = (
        f"{group.app}: {note}"
        for group in study.groups
        for r in group.runs
        for note in caveats(r.summary)
    )
    runs = sum(len(group.runs) for group in study.groups)
    failed = runs - sum(len(_trusted(group)) for group in study.groups) if study.is_sweep else 0
    left_out = f"{failed} of {runs} runs failed their verdict, and are left out of the means"
    return [*[left_out] * bool(failed), *dict.fromkeys(notes)][:20]


def sweep_table(study: Study) -> list[list[str]]:
    """Return a header row, then a row for each group of runs with its means over the seeds."""
    columns = [c for c in SWEEP_COLUMNS if any(group.estimate(c[1]) for group in study.groups)]
    units = {"Latency, mean": " (ms)", "Signalling per update": " (packet-hops)"}
    units |= {"TCP received": " (Mbit/s)", "Ping round trip": " (ms)"}
    header = ["App", *study.keys, "Seeds", *(name + units.get(name, "") for name, _, _ in columns)]
    return [header] + [
        [
            group.app,
            *map(str, group.values),
            f"{kept} of {len(group.runs)}"
            if (kept := len(_trusted(group))) < len(group.runs)
            else str(kept),
            *(_with_margin(group.estimate(key), style) for _, key, style in columns),
        ]
        for group in study.groups
    ]


def _with_margin(estimate: Estimate | None, style: str | None) -> str:
    show = style.format if style else percent
    if estimate is None:
        return "-"
    return show(estimate.mean) + ("" if estimate.margin is None else f" ± {show(estimate.margin)}")


def _join(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
