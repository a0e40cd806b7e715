"""Writes the report's sentences, its warnings and its table of a sweep."""

from collections import Counter
from typing import Any

from miniorbit.errors import _counted
from miniorbit.report import _labels
from miniorbit.report.study import Estimate, Group, Study, _trusted
from miniorbit.results._sweep_tables import found_in_words
from miniorbit.results.comparison import _passed_verdict, caveats, lookup, percent

ENGINE_WORDS = {"emulate": "on real switches", "simulate": "in the packet simulator"}
SWEEP_COLUMNS = (
    ("Packets dropped", "drop_rate", None),
    ("Least possible", "least_drop_rate", None),
    ("Latency, mean", "latency_ms.mean", "{:.1f}"),
    ("UDP lost", "iperf.udp_loss_rate", None),
    ("TCP received", "iperf.tcp_mbps", "{:.2f}"),
    ("Pings lost", "ping.loss_rate", None),
    ("Ping round trip", "ping.rtt_p50_ms", "{:.1f}"),
    ("Sessions within budget", "sessions.within_budget", None),
    ("Convergence time", "convergence_ms.mean", "{:,.1f}"),
    ("Signalling per update", "signalling.counted_per_update", "{:,.0f}"),
)
_MOST_SPELT_OUT, _MOST_WARNINGS = 3, 20


def setting(study: Study) -> str:
    """Return a line on what was run: satellites, duration, engine, seeds and varied keys."""
    summaries = [run.summary for group in study.groups for run in group.runs]
    sizes, durations_s = (_range_of(summaries, key) for key in ("satellites", "duration_s"))
    engines = " and ".join(sorted({ENGINE_WORDS[summary["engine"]] for summary in summaries}))
    warm_ups_s = _range_of([{"warmup_s": 0} | summary for summary in summaries], "warmup_s")
    seeds = sorted({summary["seed"] for summary in summaries})
    return (
        f"{sizes} satellite{'s' * (sizes != '1')} for {durations_s} s {engines}, "
        + (f"seed {seeds[0]}" if len(seeds) == 1 else f"{len(seeds)} seeds")
        + (f", varying {_join(study.keys)}" if study.keys else "")
        + (f"; a warm-up of {warm_ups_s} s is left out" if warm_ups_s != "0" else "")
    )


def _range_of(summaries: list[dict[str, Any]], key: str) -> str:
    values = [summary[key] for summary in summaries]
    return " to ".join(dict.fromkeys(f"{end(values):,g}" for end in (min, max)))


def findings(study: Study) -> list[str]:
    """Return sentences that compare the apps' drop rates and latencies, lowest drop rate first.

    For a sweep they give the means over the seeds, and cover all values of the varied keys.
    """
    summaries = [run.summary for group in study.groups for run in group.runs]
    if not any(summary["packets_sent"] for summary in summaries):
        return ["No packets were sent."]
    if study._found:
        return list(map(found_in_words, study._found))
    if study.is_sweep:
        return _sweep_findings(study)
    measured = {app: run.summary for app, run in study.shown.items() if run.summary["packets_sent"]}
    rates = {app: summary["drop_rate"] for app, summary in measured.items()}
    means_ms = {
        app: [measured[app]["latency_ms"]["mean"]] for app in sorted(rates, key=rates.__getitem__)
    }
    sentences = [f"{_drops(rates)}.", *_latencies(means_ms)]
    verdicts = [lookup(summary, "fidelity.verdict") for summary in measured.values()]
    if "kept up" in verdicts and all(map(_passed_verdict, verdicts)):
        sentences.append("The machine kept up with the model.")
    return sentences


def _sweep_findings(study: Study) -> list[str]:
    rates: dict[tuple[Any, ...], dict[str, float]] = {}  # by the keys' values, and then by app
    means_ms: dict[str, list[float | None]] = {}
    for group in study.groups:
        if dropped := group.estimate("drop_rate"):
            rates.setdefault(group.values, {})[group.app] = dropped.mean
        if latency := group.estimate("latency_ms.mean"):
            means_ms.setdefault(group.app, []).append(latency.mean)
    if not rates:
        return ["No run passed its verdict, so there are no means to compare."]

    def at(values: tuple[Any, ...]) -> str:
        opening = f"With {_labels.choice(study.keys, values)}" if values else "Over the seeds"
        return f"{opening}, {_drops(rates[values])}."

    if len(rates) <= _MOST_SPELT_OUT:
        sentences = list(map(at, rates))
    else:
        by_app = {app: [own[app] for own in rates.values() if app in own] for app in study.apps}
        spans = {
            app: " to ".join(dict.fromkeys(percent(end(own)) for end in (min, max)))
            for app, own in sorted(by_app.items(), key=lambda item: max(item[1], default=0))
            if own
        }
        worst = max(rates, key=lambda values: max(rates[values].values()))
        sentences = [f"Over {len(rates)} settings, {_dropped(spans)}.", at(worst)]
    return sentences + _latencies(means_ms)


def _drops(rates: dict[str, float]) -> str:
    if len(rates) > 1 and not any(rates.values()):
        return f"{_join(list(rates))} dropped no packets"
    return _dropped({app: percent(rates[app]) for app in sorted(rates, key=rates.__getitem__)})


def _dropped(shares: dict[str, str]) -> str:
    (first, share), *others = shares.items()
    return _join([f"{first} dropped {share} of its packets", *map(" ".join, others)])


def _latencies(means_ms: dict[str, list[float | None]]) -> list[str]:
    """Return a sentence with each app's mean latency, or the range of its means, if any has one."""
    parts = [
        " to ".join(dict.fromkeys(f"{end(known):.1f}" for end in (min, max))) + f" ms under {app}"
        for app, means in means_ms.items()
        if (known := [ms for ms in means if ms is not None])
    ]
    return [f"Delivered packets took on average {_join(parts)}."] if parts else []


def _shown_runs(study: Study) -> str:
    """Return a sentence that says which of a sweep's runs the page shows in detail."""
    seeds = {app: run.summary["seed"] for app, run in study.shown.items()}
    named = [f"seed {seed} of {app}" for app, seed in seeds.items()]
    which = _join(named) if len(set(seeds.values())) > 1 else f"seed {min(seeds.values())}"
    values = f", with {_labels.choice(study.keys, study.values)}" * bool(study.keys)
    return f"The rest of this page shows a single run of each app: {which}{values}."


def warnings(study: Study) -> list[str]:
    """Return the distinct warnings from all runs, including the runs that are not shown.

    Beyond the first 20, the last says how many more there are.
    """
    runs_of: dict[tuple[str, str], list[str]] = {}  # by app and warning
    for group in study.groups:
        for run in group.runs:
            which = [_labels.choice(study.keys, group.values), f"seed {run.summary['seed']}"]
            for note in caveats(run.summary):
                runs_of.setdefault((group.app, note), []).append(", ".join(filter(None, which)))
    notes = [
        f"{app} ({which[0] if len(which) == 1 else f'{len(which)} runs'}): {note}"
        if study.is_sweep
        else f"{app}: {note}"
        for (app, note), which in runs_of.items()
    ]
    runs = sum(len(group.runs) for group in study.groups)
    failed = runs - sum(len(_trusted(group)) for group in study.groups) if study.is_sweep else 0
    left_out = f"{failed} of {runs} runs failed their verdict, and are left out of the means"
    notes = [left_out] * bool(failed) + notes
    more = f"and {_counted(len(notes) - _MOST_WARNINGS, 'more warning')}"
    return notes[:_MOST_WARNINGS] + [more] * (len(notes) > _MOST_WARNINGS)


def sweep_table(study: Study) -> list[list[str]]:
    """Return a header row, then a row for each group of runs with its means over the seeds."""
    columns = [c for c in SWEEP_COLUMNS if any(group.estimate(c[1]) for group in study.groups)]
    columns += [(name, figure, "{:.4g}") for figure, name in study._recorded.items()]
    units = {"Latency, mean": " (ms)", "Signalling per update": " (packet-hops)"}
    units |= {"TCP received": " (Mbit/s)", "Ping round trip": " (ms)"}
    units["Convergence time"] = " (ms)"
    judged = any(map(_verdicts, study.groups))
    header = ["App", *map(_labels.heading, study.keys), "Seeds", *["Verdicts"] * judged]
    header += [name + units.get(name, "") for name, _, _ in columns]
    return [header] + [
        [
            group.app,
            *map(_labels.value_text, group.values),
            f"{kept} of {len(group.runs)}"
            if (kept := len(_trusted(group))) < len(group.runs)
            else str(kept),
            *[_verdicts(group) or "-"] * judged,
            *(_with_margin(group.estimate(key), style) for _, key, style in columns),
        ]
        for group in study.groups
    ]


def _verdicts(group: Group) -> str:
    """Return such words as "2 kept up, 1 fell behind". A simulation has no verdict."""
    counts = Counter(lookup(run.summary, "fidelity.verdict") for run in group.runs)
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.items() if verdict)


def _with_margin(estimate: Estimate | None, style: str | None) -> str:
    show = style.format if style else percent
    if estimate is None:
        return "-"
    return show(estimate.mean) + ("" if estimate.margin is None else f" ± {show(estimate.margin)}")


def _join(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
