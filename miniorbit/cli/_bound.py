"""The command that works out the least drop rate."""

import json
import textwrap
from collections.abc import Mapping
from typing import Annotated, Any

from typer import Option

import miniorbit
from miniorbit.api._bound import USUAL_RESOLUTION_S
from miniorbit.cli import options as shared
from miniorbit.cli.display import progress_display
from miniorbit.results.comparison import percent

MOST_SHOWN = 10
CAUSES = {
    "full_links": "at full links",
    "no_path": "without a path",
    "random_loss": "by random loss",
}


def bound(
    scenario: shared.ScenarioName,
    as_json: Annotated[bool, Option("--json", help="Print JSON, with every detail.")] = False,
    seed: shared.Seed = None,
    duration: shared.Duration = None,
    settings: shared.Settings = None,
    resolution: Annotated[
        float, Option(metavar="S", help="Average the traffic that changes within this time.")
    ] = USUAL_RESOLUTION_S,
) -> None:
    """Print the least drop rate that any routing could reach, and the bottlenecks."""
    loaded = shared.scenario_from(scenario, settings, seed, duration)
    with progress_display(loaded.run_s) as progress:
        found = miniorbit.bound(loaded, resolution_s=resolution, progress=progress)
    print(json.dumps(found, indent=2) if as_json else _in_words(found))


def _in_words(found: Mapping[str, Any]) -> str:
    if (rate := found["least_drop_rate"]) is None:
        return "There is no bound: the scenario has no sessions, UDP flows or pings in this time."
    lines = [f"Least drop rate: {percent(rate)} of {found['packets_offered']:,} packets"]
    lines += [f"  {n:,.0f} {CAUSES[cause]}" for cause, n in found["least_drops"].items() if n]
    if links := found["bottlenecks"]:
        rows = [("Bottleneck", "Drops", "Full for", "Saved by 1 Mbit/s more")]
        rows += [
            (
                b["link"],
                f"{b['drops']:,.0f}",
                f"{b['full_s']:,.1f} s",
                f"{b['saved_per_mbps']:,.1f}",
            )
            for b in links
        ]
        lines += _aligned(rows)
    if pairs := found["no_path"]:
        named = [(f"{p['source']} to {p['destination']}", f"{p['drops']:,.0f}") for p in pairs]
        lines += _aligned([("Without a path", "Drops"), *named])
    lines += ["", "The bound assumes:"]
    for sentence in found["assumptions"]:
        lines += textwrap.wrap(sentence, 96, initial_indent="- ", subsequent_indent="  ")
    if found["left_out"]:
        lines.append(f"- Traffic without a set rate is left out: {', '.join(found['left_out'])}.")
    return "\n".join(lines)


def _aligned(rows: list[Any]) -> list[str]:
    """The lines of a table: a blank line, the headings, and the first rows."""
    shown = rows[: 1 + MOST_SHOWN]
    first, *widths = (max(map(len, column)) for column in zip(*shown, strict=True))
    lines = [
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in shown
    ]
    return ["", *lines, *["--json lists more."] * (len(rows) > len(shown))]
