"""Collects a run's input files, so that the run can be repeated later or on another machine."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from miniorbit.apps import App
from miniorbit.apps.importing import modules_beside
from miniorbit.scenario import Scenario
from miniorbit.scenario.model import FILE_KEYS

APP_OPTIONS = (
    "observe_links",
    "keep_going",
    "wsapi_port",
    "verbose",
    "ryu_options",
    "follow_hosts",
)


def gather(scenario: Scenario, app: App) -> tuple[dict[str, bytes], list[str]]:
    """Collect the scenario, its data files, and the app's files with the local modules they use.

    Returns the files' contents by their paths in a run folder, and the app's parts: built-in names,
    or paths in that folder. The files refer to each other by relative paths.
    """
    values, files = scenario.model_dump(exclude_none=True), {}
    for table, key in FILE_KEYS:
        if name := values[table].get(key):
            values[table][key] = f"inputs/{key}/{Path(name).name}"
            files[values[table][key]] = Path(name).read_bytes()
    files["scenario.toml"] = tomli_w.dumps(values).encode()
    for file in app.files:
        files |= {f"inputs/app/{m.name}": m.read_bytes() for m in modules_beside(file)}
    return files, [f"inputs/app/{p.name}" if isinstance(p, Path) else p for p in app.parts]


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
