"""Puts drawn scenarios through the checks, and keeps the score."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from checks import CHECKS, Evidence, Verdict, no_packet_goes_round_a_loop
from generator import write_scenario
from orbits import Orbits
from twins import TWINS, differences

import miniorbit

APPS = ("idlb", "spf")
NAMES = [rule.__name__ for rule in (*CHECKS, *TWINS)]


class Breach(NamedTuple):
    seed: int
    app: str
    check: str
    facts: str

    def __str__(self):
        return f"seed {self.seed}, {self.app}: {self.check}: {self.facts}"


@dataclass
class Score:
    runs: Counter = field(default_factory=Counter)
    """By check: the runs to which the check applied."""
    verdicts: Counter = field(default_factory=Counter)
    """By check: the pings, sessions or figures that it judged."""
    breaches: list = field(default_factory=list)
    """The first breach of each check in each run."""

    def note(self, run, check, verdicts):
        self.runs[check] += bool(verdicts)
        self.verdicts[check] += len(verdicts)
        if failed := [verdict.facts for verdict in verdicts if not verdict.holds]:
            more = f" (and {len(failed) - 1} more)" if failed[1:] else ""
            self.breaches.append(Breach(run.summary["seed"], run.app, check, failed[0] + more))

    def judge(self, run, orbits):
        seen = Evidence(run, orbits)
        for check in CHECKS:
            self.note(run, check.__name__, list(check(seen)))

    def add(self, other):
        self.runs.update(other.runs)
        self.verdicts.update(other.verdicts)
        self.breaches += other.breaches


def try_seed(seed, folder, apps=APPS):
    """Simulates the scenario of this seed under each app, in a new folder. Returns the score."""
    score = Score()
    with warnings.catch_warnings(action="ignore", category=miniorbit.InputWarning):
        scenario = miniorbit.load_scenario(write_scenario(seed, folder))
        orbits = Orbits(scenario)
        runs = [miniorbit.simulate(scenario, app, out=folder / app) for app in apps]
        for run in runs:
            score.judge(run, orbits)
        _compare_with_twins(score, scenario, runs[seed % len(runs)])  # the apps take turns
    return score


def try_seed_without_failures(seed, folder, apps):
    """Leaves the failures out of the scenario of this seed, and looks only for loops."""
    with warnings.catch_warnings(action="ignore", category=miniorbit.InputWarning):
        return look_for_loops(write_scenario(seed, folder), apps, {"failures": []})


def look_for_loops(file, apps, overrides=None):
    """Simulates a scenario under each app, in the file's folder. Returns the score."""
    score, check = Score(), no_packet_goes_round_a_loop
    with warnings.catch_warnings(action="ignore", category=miniorbit.InputWarning):
        scenario = miniorbit.load_scenario(file, overrides)
        for app in apps:
            run = miniorbit.simulate(scenario, app, out=file.with_name(app))
            score.note(run, check.__name__, list(check(run)))
    return score


def _compare_with_twins(score, scenario, run):
    """One twin has all the settings that apply. Only if it differs is each setting tried alone."""

    def changed_by(name, overrides):
        twin = miniorbit.load_scenario(scenario, overrides)
        out = run.folder.with_name(f"{run.app}-{name}")
        return differences(run, miniorbit.simulate(twin, run.app, out=out))

    settings = {twin.__name__: overrides for twin in TWINS if (overrides := twin(scenario))}
    together = changed_by("twin", {k: v for keys in settings.values() for k, v in keys.items()})
    alone = {name: together and changed_by(name, keys) for name, keys in settings.items()}
    for name, changed in alone.items():
        changed = changed if any(alone.values()) else together
        score.note(run, name, [Verdict(not changed, f"the twin differs in {', '.join(changed)}")])
