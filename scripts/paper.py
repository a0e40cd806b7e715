"""Regenerates the paper's results: the sweeps, the tables in docs/paper.md, and its two charts.

Argument: a folder for the sweeps (default runs/paper). It takes about an hour on two cores, and
resumes. The charts need the browser that `scripts/setup.sh --dev` installs.
"""

import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import miniorbit
from miniorbit.report.charts import intersection, latency_shares
from miniorbit.report.study import Study
from miniorbit.results.comparison import lookup
from miniorbit.results.reading import find_runs

PICTURES = Path(__file__).parents[1] / "docs/images"
PAPERS_LOAD = 20_000
BINS_MS = (10, 5, 1, 0.5, 0.1)
SIGNALLING = ("signalling.counted_per_update", "signalling.counted_bytes_per_update")
COLUMNS = [
    "Sessions",
    "App",
    "Drop rate",
    "At downlinks",
    "Mean latency, ms",
    "Packet-hops",
    "kB-hops",
]


def spread(values: list[float], style: str) -> str:
    mean, least, most = (style.format(v) for v in (np.mean(values), min(values), max(values)))
    return f"{mean} ({least} to {most})"


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |")


def print_figures(study: Study) -> None:
    print_row(COLUMNS)
    print("|---" * len(COLUMNS) + "|")
    for group in sorted(study.groups, key=lambda group: group.values):
        summaries = [run.summary for run in group.runs]
        downlink = np.mean([s["drops"]["downlink"] / s["packets_sent"] for s in summaries])
        drops, latency, messages, in_bytes = (
            [lookup(summary, key) for summary in summaries]
            for key in ("drop_rate", "latency_ms.mean", *SIGNALLING)
        )
        cells = [f"{group.runs[0].scenario.traffic.sessions:,}", group.app]
        cells += [spread(drops, "{:.1e}"), f"{downlink:.1e}", spread(latency, "{:.1f}")]
        print_row([*cells, f"{np.mean(messages):,.0f}", f"{np.mean(in_bytes) / 1000:,.0f}"])


def print_papers_load(study: Study) -> None:
    """The intersection of IDLB's and SPF's latency histograms, and what their signalling is for."""
    runs = {group.app: group.runs for group in study.groups if group.values == (PAPERS_LOAD,)}
    print()
    for bin_ms in BINS_MS:
        shares = ([latency_shares(run, bin_ms) for run in runs[app]] for app in ("idlb", "spf"))
        print(f"Intersection at {bin_ms} ms:", spread(list(map(intersection, *shares)), "{:.2f}"))
    for app in ("idlb", "spf"):
        for unit in ("counted", "counted_bytes"):
            counts = [run.summary["signalling"][unit] for run in runs[app]]
            seconds = runs[app][0].summary["duration_s"]
            print(
                app, unit, {k: round(np.mean([c[k] for c in counts]) / seconds) for k in counts[0]}
            )


def print_faults(studies: list[Study]) -> None:
    faults = ("loops", "drops.hop_limit", "drops.no_route", "drops.link_down", "drops.no_coverage")
    totals: dict[str, Counter[str]] = {}
    for group in (group for study in studies for group in study.groups):
        for summary in (run.summary for run in group.runs):
            counted = sum(summary[f"packets_{fate}"] for fate in ("delivered", "in_flight"))
            missing = summary["packets_sent"] - counted - sum(summary["drops"].values())
            counts = {key: lookup(summary, key) for key in faults} | {"unaccounted": abs(missing)}
            totals.setdefault(group.app, Counter()).update(counts)
    for app, counts in totals.items():
        print(f"{app}, in all runs:", dict(counts))


def save_chart(report: Path, chart: str) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(report.resolve().as_uri())
        with page.expect_download() as download:
            page.click(f"#chart-{chart} button")
        download.value.save_as(PICTURES / f"paper_{chart}.svg")


def sweep(apps: list[str | Path], sessions: list[int], out: Path) -> Study:
    miniorbit.sweep(
        "p1440",
        apps,
        vary={"traffic.sessions": sessions},
        seeds=3,
        out=out,
        progress=lambda what, done, total: print(f"[{done}/{total}] {what}", file=sys.stderr),
    )
    return Study(find_runs(out))


def main(out: Path) -> None:
    loads = sweep(["idlb", "spf", "minhop"], [40_000, PAPERS_LOAD, 15_000, 10_000], out / "loads")
    blind = sweep([Path(__file__).with_name("idlb_without_reports.py")], [40_000], out / "blind")
    print_figures(loads)
    print_figures(blind)
    print_papers_load(loads)
    print_faults([loads, blind])
    save_chart(out / "loads/report.html", "drop_rate")
    papers = [group.runs[0] for group in loads.groups if group.values == (PAPERS_LOAD,)]
    save_chart(miniorbit.write_report(papers, out / "papers_load.html"), "latency")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/paper"))
