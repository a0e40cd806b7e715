"""Checks a run, carries it out in either engine, and writes its run folder."""

import importlib
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from miniorbit.apps import App, AppName
from miniorbit.apps._policy_keys import for_app, paths_in
from miniorbit.apps._reads import Reads
from miniorbit.errors import InputError, RunError, suggest
from miniorbit.live._replay import Replay
from miniorbit.live.view import LiveView
from miniorbit.measurements import Measurements, Progress
from miniorbit.results import folder as folders
from miniorbit.results.actions import count_changes, write_actions
from miniorbit.results.inputs import gather, keep_app_options
from miniorbit.results.reading import Run
from miniorbit.results.summary import opening_summary, summarise
from miniorbit.results.tables import write_tables
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.scenario.load import complaint
from miniorbit.scenario.model import MAX_SATELLITES
from miniorbit.scenario.rates import fit_to_ethernet
from miniorbit.world import World

ENGINES = {"emulate": "miniorbit.topology.run", "simulate": "miniorbit.simulator.run"}
NEEDS_LINUX = (
    "the emulator needs Linux; use the Vagrant VM, or the simulator: "
    "miniorbit simulate, or miniorbit compare --engine simulate"
)
MAX_PINGS = 10_000_000
ONE_CLUSTER = {"clusters.planes": MAX_SATELLITES, "clusters.slots": MAX_SATELLITES}
Source = str | Path | Scenario
"""A scenario as users give it: a preset's name, a TOML file's path, or a loaded `Scenario`."""


def find_engine(name: str) -> ModuleType:
    """Import and return the module of the engine called `name`: "emulate" or "simulate"."""
    if name not in ENGINES:
        raise InputError(f"there is no engine '{name}'; {suggest(name, ENGINES)}")
    if name == "emulate" and sys.platform != "linux":
        raise InputError(NEEDS_LINUX)
    return importlib.import_module(ENGINES[name])


def find_apps(wanted: Sequence[AppName]) -> list[App]:
    """Return the apps with these names or files. There must be at least one, and no duplicates."""
    apps = [App.find(app) for app in wanted]
    names = [app.name for app in apps]
    if not names or len(set(names)) < len(names):
        raise InputError(f"--apps needs different names, not '{','.join(names)}'")
    return apps


def _check_pings(scenario: Scenario) -> None:
    """Every ping gets a row in pings.csv, so their number is limited."""
    pings, run_s = scenario.traffic.pings, scenario.run_s
    counts = [max(0, ping.end_s(run_s) - ping.start_s) / ping.interval_s for ping in pings]
    if sum(counts) > MAX_PINGS:
        key = ("traffic", "pings", counts.index(max(counts)), "interval_s")
        cause = f"the run would send {sum(counts):,.0f} pings, and the limit is {MAX_PINGS:,}"
        raise complaint(scenario, key, cause)


class Plan:
    """A run that is ready to start: a scenario's world, an engine and a routing app.

    The constructor checks everything that can be checked in advance, and creates no files.
    """

    def __init__(
        self,
        source: Source,
        engine: str,
        app: App,
        options: Mapping[str, Any],
        *,
        among: Sequence[App] = (),
    ) -> None:
        """In a comparison, `among` has all the apps."""
        if engine == "simulate" and options:
            raise InputError(f"--{next(iter(options)).replace('_', '-')} is for --engine emulate")
        whole = ONE_CLUSTER if options.get("one_controller") else {}
        scenario = for_app(load_scenario(source, {**app._needs.settings, **whole}), app, among)
        self.app, self.options, self._is_compared = app, options, len(among) > 1
        self._name, self.engine = engine, find_engine(engine)
        with app._isolated(scenario.seed):
            self._policy = app.policy()
            self.world = World(fit_to_ethernet(scenario) if engine == "emulate" else scenario)
            _check_pings(scenario)
            self.engine.check(self.world, app, **options)

    def run(
        self,
        folder: Path,
        progress: Progress,
        view: LiveView | None = None,
        replay: Replay | None = None,
    ) -> Run:
        """Run the engine, write the results into the empty `folder`, and return the run.

        A run without a live `view` may have a `replay` of what was done to an earlier run by hand.
        """

        def named_progress(doing: str, done_s: float) -> None:
            progress(f"{self.app.name}: {doing}", done_s)
            if view:
                view.say(doing)

        with self.recording(folder, view) as outcome:
            logs, watcher = folder / "logs", view or replay
            outcome.append(
                self.engine.run(self.world, self.app, logs, named_progress, watcher, **self.options)
            )
        return Run(folder, self._summary)

    @contextmanager
    def recording(self, folder: Path, view: LiveView | None = None) -> Iterator[list[Measurements]]:
        """Write the run's inputs to `folder` before the `with` block, and its results after it.

        The block gets an empty list, to which it appends the engine's measurements. They are
        written even if the block raises an exception.
        """
        began, world = time.monotonic(), self.world
        outcome: list[Measurements] = []
        files, parts = gather(world.scenario, self.app)
        self._summary = {**opening_summary(world, self._name, self.app.name), "app_parts": parts}
        self._summary |= keep_app_options(self.options, files)
        try:
            (folder / "logs").mkdir()  # fails if another run took this folder at the same time
            folders.write_files(folder, files)
            folders.write_json(folder / "summary.json", self._summary)
        except OSError as error:
            raise InputError(f"{folder}: cannot be used: {error.strerror}") from None
        if view:
            view.begin(self.app.name, self._name, folder)
        reads, seed = None, world.scenario.seed if self._name == "simulate" else None
        try:
            with self.app._isolated(seed, fully=self._is_compared) as reads:
                if reads:
                    reads.named = paths_in(world.scenario, self.app)
                yield outcome
        except (RunError, KeyboardInterrupt) as error:
            self._summary["error"] = str(error) or "interrupted"
            raise
        finally:
            try:
                for measured in outcome:
                    write_tables(folder, world, measured)
                    self._summary |= summarise(
                        world, self.app.name, measured, time.monotonic() - began, self._policy
                    )
                if reads:
                    for kind, name in (read for measured in outcome for read in measured._reads):
                        reads.note(kind, name)
                    self._keep_reads(folder, reads, files)
                if actions := [row for measured in outcome for row in measured._actions]:
                    write_actions(folder, actions)
                if actions or view:
                    self._summary["changes_by_hand"] = count_changes(actions, self._name)
                folders.write_json(folder / "summary.json", self._summary)
            except OSError as error:
                raise RunError(f"{folder}: cannot write the results: {error.strerror}") from None
            folders.hand_back(folder)

    def _keep_reads(self, folder: Path, reads: Reads, kept: Mapping[str, bytes]) -> None:
        """Store the files that the policy opened only during the run, and say what is not kept."""
        late = {f"inputs/app/{name}": content for name, content in reads.files.items()}
        folders.write_files(folder, {name: late[name] for name in late.keys() - kept.keys()})
        if causes := reads.unrepeatable():
            self._summary["unrepeatable"] = causes
