"""The least drop rate that any routing could reach: on its own, and beside the runs of apps."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from miniorbit.api.plan import Source
from miniorbit.errors import InputError, RunError, caution
from miniorbit.measurements import Progress, quiet
from miniorbit.results import folder as folders
from miniorbit.results.comparison import percent
from miniorbit.results.reading import Run
from miniorbit.scenario import load_scenario
from miniorbit.world import World

USUAL_RESOLUTION_S, FINEST_RESOLUTION_S = 0.5, 0.001
WIDE_GAP = 0.01  # as a share of the bound


def bound(
    scenario: Source, *, resolution_s: float = USUAL_RESOLUTION_S, progress: Progress = quiet
) -> dict[str, Any]:
    """Work out the least drop rate that any routing could reach, and the links that cause it.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        resolution_s: Traffic that changes within this time is averaged. A shorter time gives a
            higher bound, and takes longer.
        progress: Called with what is being done and the scenario seconds that are done.

    Returns:
        The dictionary that `miniorbit bound --json` prints, with `least_drop_rate`, `bottlenecks`
            and `assumptions`.
    """
    from miniorbit._bound.findings import find_bound  # HiGHS is slow to import

    if not FINEST_RESOLUTION_S <= resolution_s < math.inf:
        raise InputError(f"--resolution must be a time of at least {FINEST_RESOLUTION_S:g} s")
    # The delays of control messages play no part, and take time to work out.
    world = World(load_scenario(scenario, {"routing.control_delay": False}))
    found = find_bound(world, resolution_s, progress)
    if found["left_out"]:
        caution(f"the bound leaves out traffic without a set rate: {', '.join(found['left_out'])}")
    if (gap := found["solver_gap"]) and gap > max(WIDE_GAP * found["least_drop_rate"], 1e-6):
        caution(
            "the flow problem was too large to solve exactly; its optimum lies between the bound "
            f"and {percent(found['least_drop_rate'] + gap)}"
        )
    return found


def add_bound(runs: Sequence[Run], progress: Progress = quiet) -> None:
    """Give bound.json, and `least_drop_rate` in the summary, to runs of one scenario and seed."""
    if all("least_drop_rate" in run.summary for run in runs):
        return
    found = _stored_bound(runs) or bound(
        runs[0].scenario, progress=lambda doing, s: progress(f"bound: {doing}", s)
    )
    rate, offered = found["least_drop_rate"], found["packets_offered"]
    if rate and found["left_out"]:  # a run's drop rate is a share of those packets too
        rate *= offered / max(offered, *(run.summary["packets_sent"] for run in runs))
    for run in runs:
        run.summary["least_drop_rate"] = rate
        try:
            folders.write_json(run.folder / "bound.json", found)
            folders.write_json(run.folder / "summary.json", run.summary)
        except OSError as error:
            raise RunError(f"{run.folder}: cannot write the bound: {error.strerror}") from None
        folders.hand_back(run.folder)


def _stored_bound(runs: Sequence[Run]) -> dict[str, Any] | None:
    """The bound that one of these runs has been given already."""
    for run in runs:
        with suppress(OSError, ValueError):
            return dict(json.loads((run.folder / "bound.json").read_bytes()))
    return None
