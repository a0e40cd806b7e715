"""Turns the commands of `miniorbit run` into a scenario's programs, so that its folder repeats."""

import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from miniorbit.api.plan import Plan
from miniorbit.errors import caution
from miniorbit.ground.addresses import ip
from miniorbit.results import folder as folders
from miniorbit.results.inputs import gather
from miniorbit.results.reading import Run
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.scenario.tables import YEAR_S
from miniorbit.world import World

SERVERS_START_S, MOST_KEPT_BYTES = 1, 10 << 20


def with_commands(
    world: World, hosts: Mapping[str, int], beside: Sequence[Sequence[str]], command: Sequence[str]
) -> Scenario:
    """Return the scenario with the commands as its last programs. `hosts` has their terminals."""

    def program(words: Sequence[str], **keys: Any) -> dict[str, Any]:
        arguments = [ip(hosts[word]) if word in hosts else word for word in words[2:]]
        host = world.terminals.names[hosts[words[0]]]
        return {"host": host, "command": [words[1], *arguments], **keys}

    start_s = SERVERS_START_S * bool(beside)
    programs = [
        *(earlier.model_dump(exclude_none=True) for earlier in world.scenario.traffic.programs),
        *(program(words, server=True) for words in beside),
        program(command, start_s=start_s, duration_s=YEAR_S, ends_run=True),
    ]
    return load_scenario(world.scenario, {"traffic.programs": programs})


class Recorder:
    """Keeps the last `count` programs of a plan, with the files that their arguments name.

    They run in the user's folder. When they are repeated, they get only those files.
    """

    def __init__(self, plan: Plan, count: int) -> None:
        self._plan, scenario = plan, plan.world.scenario
        self._programs = [item.model_dump(exclude_none=True) for item in scenario.traffic.programs]
        for program in self._programs[-count:]:
            _list_files(program)
        self._files = self._gathered()  # before the programs can change any

    def _gathered(self) -> dict[str, bytes]:
        scenario = load_scenario(self._plan.world.scenario, {"traffic.programs": self._programs})
        return gather(scenario, self._plan.app)[0]

    def write(self, folder: Path) -> None:
        """Store the programs in the run's folder."""
        folders.write_files(folder, self._files)

    def limit(self, run: Run, *, was_stopped: bool) -> None:
        """Give the last program a limit in time, so that a repeat cannot go on for ever."""
        table, file = run.tables["programs"], run.folder / "scenario.toml"
        took_s = max((table["end_s"][-1] or 0) - (table["start_s"][-1] or 0), 0.001)
        values = tomllib.loads(self._files[file.name].decode())
        last = values["traffic"]["programs"][-1]
        last["duration_s"] = round(took_s, 3) if was_stopped else float(math.ceil(2 * took_s) + 10)
        if (
            not was_stopped
            and last["start_s"] + last["duration_s"] <= self._plan.world.scenario.run_s
        ):
            del last["duration_s"]  # the scenario's end serves
        folders.write_files(run.folder, {file.name: tomli_w.dumps(values).encode()})
        folders.hand_back(file)


def _list_files(program: dict[str, Any]) -> None:
    """List the files that a command names by a relative path, and name them as their copies."""
    words, kept = program["command"], dict[str, Path]()
    for place, word in enumerate(words):
        path = Path(word)
        if path.is_absolute() or not os.path.isfile(word) or not (place or "/" in word):  # noqa: PTH113
            continue
        if path.stat().st_size > MOST_KEPT_BYTES or kept.setdefault(path.name, path) != path:
            caution(f"{word}: is not kept in the run folder, so a repeat will not find it")
        else:
            words[place] = path.name if place else f"./{path.name}"
    program["files"] = list(map(str, kept.values()))
