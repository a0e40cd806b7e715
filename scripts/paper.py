"""Regenerates the paper's results: the sweeps, the tables in docs/paper.md, and its two charts.

All parts together take about an hour on two cores, and the command resumes. The charts need the
browser that `scripts/setup.sh --dev` installs.
"""

import argparse
import shutil
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import sync_playwright

import miniorbit
from miniorbit.report.charts import intersection, latency_shares
from miniorbit.report.study import Group, Study
from miniorbit.results.comparison import lookup
from miniorbit.results.reading import Run
from miniorbit.sweeps.sweep import Sweep

PICTURES = Path(__file__).parents[1] / "docs/images"
FIRST_SEED, SEEDS = 101, 3  # IDLB was developed with the seeds from 1 up
PAPERS_APPS = ["idlb-plain", "sspf"]
SHORT = {"stop_s": 300}
"""Only the first table covers the paper's 7,200 s. The others stop early, at the same load."""
ADDITIONS = ("connection_counters", "sideways_exits", "announce_moves")
CLUSTERS = {12: (3, 4), 24: (4, 6), 48: (6, 8)}
BINS_MS = (10, 5, 1, 0.5, 0.1)
FAULTS = ("loops", "drops.hop_limit", "drops.no_route", "drops.link_down", "drops.no_coverage")

Column = Callable[[list[Run]], str]


def values(runs: list[Run], key: str) -> list[float]:
    return [lookup(run.summary, key) or 0 for run in runs]


def spread(numbers: list[float], style: str) -> str:
    mean, least, most = (
        style.format(number) if number else "0"
        for number in (np.mean(numbers), min(numbers), max(numbers))
    )
    return f"{mean} ({least} to {most})" if least != most else mean


def ranged(key: str, style: str) -> Column:
    return lambda runs: spread(values(runs, key), style)


def mean(key: str, style: str) -> Column:
    return lambda runs: spread([float(np.mean(values(runs, key)))], style)


def per_second(key: str, unit: float = 1) -> Column:
    """Signalling of all kinds in a second. Per update, it would depend on the interval."""

    def cell(runs: list[Run]) -> str:
        totals = [sum(lookup(run.summary, key).values()) for run in runs]
        return f"{np.mean(np.divide(totals, values(runs, 'duration_s'))) / unit:,.0f}"

    return cell


def share_at_downlinks(runs: list[Run]) -> str:
    shares = np.divide(values(runs, "drops.downlink"), values(runs, "packets_sent"))
    return spread([float(np.mean(shares))], "{:.1e}")


DROPS = {"Drop rate": ranged("drop_rate", "{:.1e}")}
LATENCY = {"Mean latency, ms": mean("latency_ms.mean", "{:.1f}")}
SIGNALLING = {
    "Packet-hops a second": per_second("signalling.counted"),
    "kB-hops a second": per_second("signalling.counted_bytes", 1000),
}


def print_table(
    labels: list[str], rows: Iterable[tuple[list[Any], list[Run]]], columns: dict[str, Column]
) -> None:
    print(f"\n| {' | '.join([*labels, *columns])} |\n|{'---|' * (len(labels) + len(columns))}")
    for cells, runs in rows:
        cells = [*map(str, cells), *(column(runs) for column in columns.values())]
        print(f"| {' | '.join(cells)} |", flush=True)


class Paper:
    """Each method without an underscore runs one part of docs/paper.md, and prints its tables."""

    def __init__(self, out: Path, jobs: int | None) -> None:
        self._out, self._jobs = out, jobs
        self._runs: list[Run] = []

    def _sweep(
        self, name: str, preset: str, settings: dict[str, Any], apps: list[Any], **more: Any
    ) -> Sweep:
        sweep = miniorbit.sweep(
            miniorbit.load_scenario(preset, {"seed": FIRST_SEED, **settings}),
            apps,
            seeds=SEEDS,
            out=self._out / name,
            jobs=self._jobs,
            progress=lambda what, done, total: print(f"[{done}/{total}] {what}", file=sys.stderr),
            **more,
        )
        self._runs += sweep.runs
        return sweep

    def _groups(self, name: str, settings: dict[str, Any], *apps: Any, **more: Any) -> list[Group]:
        return Study(self._sweep(name, "p1440", settings, list(apps), **more).runs).groups

    def protocols(self) -> None:
        groups = self._groups("protocols", {}, "idlb", *PAPERS_APPS)
        runs = {group.app: group.runs for group in groups}
        rows = [([app], runs[app]) for app in (*PAPERS_APPS, "idlb")]
        print_table(["App"], rows, DROPS | {"At downlinks": share_at_downlinks} | LATENCY)
        shares = {
            "Share of all bytes": mean("signalling.share_of_traffic", "{:.1e}"),
            "Share of the headers": mean("signalling.header_share_of_traffic", "{:.1e}"),
        }
        print_table(["App"], rows, SIGNALLING | shares)
        for app, of_app in runs.items():
            counts = [run.summary["signalling"]["counted"] for run in of_app]
            seconds = of_app[0].summary["duration_s"]
            print(app, {k: round(np.mean([c[k] for c in counts]) / seconds) for k in counts[0]})
        for bin_ms in BINS_MS:
            both = ([latency_shares(run, bin_ms) for run in runs[app]] for app in PAPERS_APPS)
            print(f"Intersection at {bin_ms} ms:", spread([*map(intersection, *both)], "{:.2f}"))
        first_runs = [runs[app][0] for app in PAPERS_APPS]
        save_chart(miniorbit.write_report(first_runs, self._out / "latency.html"), "latency")

    def loads(self) -> None:
        vary = {"traffic.sessions": [10_000, 20_000, 40_000]}
        groups = self._groups("loads", SHORT, *PAPERS_APPS, "idlb", "minhop", vary=vary)
        groups.sort(key=lambda group: group.values)
        rows = [([f"{group.values[0]:,}", group.app], group.runs) for group in groups]
        print_table(["Sessions", "App"], rows, DROPS | LATENCY)
        save_chart(self._out / "loads/report.html", "drop_rate")

    def additions(self) -> None:
        heavy = SHORT | {"traffic.sessions": 40_000}
        rows = [(["none"], self._groups("none", heavy, "idlb-plain")[0].runs)]
        for addition in ADDITIONS:
            only = {f"routing.{key}": key == addition for key in ADDITIONS}
            rows.append(([f"`{addition}`"], self._groups(addition, heavy | only, "idlb")[0].runs))
        rows.append((["all"], self._groups("all", heavy, "idlb")[0].runs))
        blind = Path(__file__).with_name("idlb_without_reports.py")
        rows.append((["all, but no load reports"], self._groups("blind", heavy, blind)[0].runs))
        print_table(["Additions"], rows, DROPS | LATENCY)

    def intervals(self) -> None:
        rows = []
        for app, intervals_s in (("idlb-plain", [1, 5]), ("sspf", [1])):  # sspf reads no loads
            vary = {"routing.update_interval_s": intervals_s, "motion.step_s": [1, 5]}
            for group in self._groups(f"intervals-{app}", SHORT, app, vary=vary):
                settings = group.runs[0].scenario
                interval = f"{settings.routing.update_interval_s:g} s" if app != "sspf" else ""
                rows.append(([app, interval, f"{settings.motion.step_s:g} s"], group.runs))
        print_table(["App", "Update interval", "Step"], rows, DROPS | SIGNALLING)

    def clusters(self) -> None:
        rows = []
        for size, (planes, slots) in CLUSTERS.items():
            sweep = self._sweep(
                f"clusters{size}",
                "scn288",
                {"stop_s": 180, "clusters.planes": planes, "clusters.slots": slots},
                PAPERS_APPS,
                vary={"traffic.sessions": [2_500, 22_500]},
                find={"sessions.within_budget": 0.95},
                resolution=2_500,
            )
            for found in sweep.found:
                load = found["outcome"]
                if found["value"] is not None:
                    load = "{value:,.0f} ({low:,.0f} to {high:,.0f})".format(**found)
                middle = [
                    run
                    for run in sweep.runs
                    if run.app == found["app"] and run.scenario.traffic.sessions == 12_500
                ]
                rows.append(([size, found["app"], load], middle))
        convergence = {
            "Mean convergence, ms": mean("convergence_ms.mean", "{:,.0f}"),
            "After a handover": mean("convergence_ms.by_kind.handover.mean", "{:,.0f}"),
            "After a report": mean("convergence_ms.by_kind.report.mean", "{:,.0f}"),
            "Longest": lambda runs: f"{max(values(runs, 'convergence_ms.max')):,.0f}",
        }
        print_table(["Cluster", "App", "Sessions at 95% QoS"], rows, convergence)

    def _print_faults(self) -> None:
        totals: dict[str, Counter[str]] = {}
        for run in self._runs:
            summary = run.summary
            counted = sum(summary[f"packets_{fate}"] for fate in ("delivered", "in_flight"))
            missing = summary["packets_sent"] - counted - sum(summary["drops"].values())
            counts = {key: lookup(summary, key) for key in FAULTS} | {"unaccounted": abs(missing)}
            totals.setdefault(run.app, Counter()).update(counts, runs=1)
        for app, counts in totals.items():
            print(f"{app}, in all runs:", dict(counts))


def save_chart(report: Path, chart: str) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(0)  # a busy machine must not lose the parts that follow
        page.goto(report.resolve().as_uri())
        with page.expect_download() as download:
            page.click(f"#chart-{chart} button")
        download.value.save_as(PICTURES / f"paper_{chart}.svg")


def main() -> None:
    parts = [name for name in vars(Paper) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default="runs/paper", help="for the sweeps")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--jobs", type=int, help="the number of runs at a time")
    options = parser.parse_args()
    paper = Paper(options.out, options.jobs)
    for part in options.parts:
        getattr(paper, part)()
    paper._print_faults()


if __name__ == "__main__":
    main()
