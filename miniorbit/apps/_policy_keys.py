"""Checks a scenario's `[policy]` table against what the apps declare, and fills in defaults."""

import os
from collections.abc import Sequence
from pathlib import Path

from miniorbit.apps._reads import MOST_BYTES, is_hidden
from miniorbit.apps.app import BUILT_IN, App
from miniorbit.errors import InputError, caution, suggest
from miniorbit.routing.interface._parameters import REQUIRED, anchored, map_paths
from miniorbit.scenario import Scenario
from miniorbit.scenario._policy import as_toml
from miniorbit.scenario.load import complaint

MOST_FILES = 2000


def for_app(scenario: Scenario, app: App, among: Sequence[App] = ()) -> Scenario:
    """The scenario whose `[policy]` has this app's keys, all of them, with absolute file names.

    A key may be meant for another of the apps `among` which this one is compared. If none
    declares it, or a value is wrong, this raises InputError. Built-in apps alone only warn of a
    key in the scenario's file.
    """
    _check_keys(scenario, among or [app])
    return with_own_keys(scenario, app)


def is_for_others(key: str, app: App) -> bool:
    """Whether a dotted key is a parameter that this app does not declare."""
    return key.startswith("policy.") and key.split(".")[1] not in app._needs.parameters


def with_own_keys(scenario: Scenario, app: App) -> Scenario:
    """Like `for_app`, but leaves out unknown keys without a word."""
    values = {}
    for name, parameter in app._needs.parameters.items():
        key, value = ("policy", name), parameter.default
        try:
            if name in scenario.policy:
                value = anchored(parameter.parse(scenario.policy[name]), _folder(scenario, name))
            elif value is REQUIRED:
                raise ValueError(f"has no default, so {app.name} needs --set policy.{name}=VALUE")
            map_paths(value, files_in)
        except ValueError as error:
            if name in scenario.policy:
                raise complaint(scenario, key, str(error)) from None
            raise InputError(f"{app.name}: policy.{name}: {error}") from None
        try:
            values[name] = as_toml(value)
        except ValueError:  # such as None, which TOML cannot hold
            if name in scenario.policy:
                values[name] = scenario.policy[name]
    return scenario.model_copy(update={"policy": values})


def paths_in(scenario: Scenario, app: App) -> list[Path]:
    """The files and folders that the parameters name, in a scenario from `for_app`."""
    found: list[Path] = []
    for name, value in scenario.policy.items():
        if parameter := app._needs.parameters.get(name):
            map_paths(parameter.parse(value), found.append)
    return found


def files_in(path: Path) -> list[Path]:
    """The file that a parameter names, or the files in its folder. Raises ValueError if none."""
    try:
        if not path.is_dir():
            path.open("rb").close()
            return [path]
        files: list[Path] = []
        for folder, below, names in os.walk(path):
            below[:] = [name for name in below if not is_hidden(Path(name))]
            files += [Path(folder, name) for name in names if not is_hidden(Path(name))]
            if len(files) > MOST_FILES:
                break
        files = sorted(filter(Path.is_file, files))
        size = sum(file.stat().st_size for file in files)
    except OSError as error:
        raise ValueError(f"{error.filename}: {error.strerror}") from None
    if not 0 < len(files) <= MOST_FILES or size > MOST_BYTES:
        raise ValueError(
            f"{path}: each run keeps a copy, so a folder must have 1 to {MOST_FILES:,} files, of "
            f"at most {MOST_BYTES >> 20} MB in all"
        )
    return files


def _check_keys(scenario: Scenario, apps: Sequence[App]) -> None:
    known = {name for app in apps for name in app._needs.parameters}
    for name in (name for name in scenario.policy if name not in known):
        whom = " or ".join(app.name for app in apps)
        if any(name in app._needs.untyped for app in apps):
            cause = "its default shows no type; declare both, as in (float | None, None)"
        elif known:
            cause = f"is no parameter of {whom}; {suggest(name, known)}"
        else:
            cause = f"is no parameter of {whom}; only a policy that declares `parameters` has any"
        error = complaint(scenario, ("policy", name), cause)
        # A study's scenario file must also serve for its baselines alone.
        are_built_in = all(part in BUILT_IN or app._protocol for app in apps for part in app.parts)
        if not are_built_in or str(error).startswith("--set:"):
            raise error
        caution(str(complaint(scenario, ("policy", name), f"has no effect under {whom}")))


def _folder(scenario: Scenario, name: str) -> Path:
    """Where a relative name starts: at the scenario file that sets it, or the working directory."""
    layers = (layer for layer in reversed(scenario._origins) if layer.depth(("policy", name)) == 2)
    return next((layer._folder for layer in layers), Path.cwd())
