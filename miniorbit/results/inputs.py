"""Collects a run's input files, so that the run can be repeated later or on another machine."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from miniorbit.apps import App
from miniorbit.apps._policy_keys import files_in, paths_in, with_own_keys
from miniorbit.apps._reads import Reads
from miniorbit.apps._sources import named_files, own_modules
from miniorbit.apps.importing import modules_beside
from miniorbit.results._programs import keep_files
from miniorbit.routing.interface._parameters import map_paths
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.simple_policies.bent_pipe import policy_for
from miniorbit.scenario import Scenario
from miniorbit.scenario._plugin_files import plugin_keys
from miniorbit.scenario._policy import as_toml
from miniorbit.scenario.model import FILE_KEYS

APP_OPTIONS = (
    "observe_links",
    "keep_going",
    "wsapi_port",
    "verbose",
    "ryu_options",
    "follow_hosts",
)


def gather(
    scenario: Scenario, app: App, *, rehearse: bool = False
) -> tuple[dict[str, bytes], list[str]]:
    """Collect the scenario, its data files, and the app with the modules and files that it uses.

    Returns the files' contents by their paths in a run folder, and the app's parts: built-in names,
    or paths in that folder. The files refer to each other by relative paths. With `rehearse`, the
    policy is constructed on trial, to find the files that it opens then.
    """
    scenario = with_own_keys(scenario, app) if app.parts else scenario
    values, files = scenario.model_dump(exclude_none=True), {}
    for table, key in FILE_KEYS:
        if name := values[table].get(key):
            values[table][key] = f"inputs/{key}/{Path(name).name}"
            files[values[table][key]] = Path(name).read_bytes()
    keep_files(scenario, values, files)
    for key, value in values.pop("policy").items():
        if paths_in(scenario.model_copy(update={"policy": {key: value}}), app):
            parsed = app._needs.parameters[key].parse(value)
            value = as_toml(map_paths(parsed, partial(_keep_named, files)))
        values.setdefault("policy", {})[key] = value
    for owner, key, dotted in plugin_keys(values):
        own = scenario._plugin_files(owner[key])
        files |= {f"inputs/{dotted}/{name}": content for name, content in own.items()}
        owner[key] = f"inputs/{dotted}/{Path(owner[key]).name}"
    files["scenario.toml"] = tomli_w.dumps(values).encode()
    for file in app.files:
        reads = Reads(modules := own_modules(file))
        reads.named = paths_in(scenario, app)
        found = named_files(modules)
        if file == app._policy_file:
            opened = app._needs.files + (_opened_on_trial(scenario, app) if rehearse else [])
            found += [file.parent / name for name in opened]
        for path in found:
            reads.note("read", str(path))
        for module in (*modules, *modules_beside(file)):
            reads.files[module.relative_to(file.parent).as_posix()] = module.read_bytes()
        files |= {f"inputs/app/{name}": content for name, content in reads.files.items()}
    return files, [f"inputs/app/{p.name}" if isinstance(p, Path) else p for p in app.parts]


def _keep_named(files: dict[str, bytes], path: Path) -> str:
    """Add a parameter's file or folder to `files`, and return its path in the run folder.

    That path depends on the contents, so that a report tells two files of one name apart.
    """
    contents = {file.relative_to(path): file.read_bytes() for file in files_in(path)}
    digest = hashlib.sha256(b"".join(contents.values())).hexdigest()[:8]
    stored = Path("inputs/policy", digest, path.name if path.name.strip(".") else "folder")
    files |= {(stored / below).as_posix(): content for below, content in contents.items()}
    return stored.as_posix()


def _opened_on_trial(scenario: Scenario, app: App) -> list[str]:
    """Construct each cluster's policy, and return the files below its folder that were read."""
    key = repr((scenario.policy, scenario.constellation, scenario.clusters))
    if key not in (trials := app._needs.trials):
        with app._isolated(scenario.seed) as reads, suppress(Exception):  # the run reports it
            policy = app.policy()
            if policy and not policy.__init__.__module__.startswith("miniorbit."):
                knowledge = Knowledge(scenario)
                for cluster in range(knowledge.clusters.count):
                    policy_for(policy, knowledge, cluster)
        trials[key] = list(reads.files) if reads else []
    return trials[key]


def located(folder: Path, parts: list[str]) -> list[str | Path]:
    """Turn the app parts from `gather` into built-in names and paths of files under `folder`."""
    return [folder / part if part.endswith(".py") else part for part in parts]


def keep_app_options(options: Mapping[str, Any], files: dict[str, bytes]) -> dict[str, Any]:
    """Return the summary's `app_options`, if any were given. Add Ryu's config file to `files`."""
    given = {key: options[key] for key in APP_OPTIONS if options.get(key)}
    if config_file := options.get("config_file"):
        given["config_file"] = f"inputs/config_file/{Path(config_file).name}"
        files[given["config_file"]] = Path(config_file).read_bytes()
    return {"app_options": given} if given else {}


def stored_app_options(folder: Path, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that `keep_app_options` recorded, ready for another run."""
    options = dict(summary.get("app_options", {}))
    if "config_file" in options:
        options["config_file"] = folder / options["config_file"]
    return options
