"""Collects a run's input files, so that the run can be repeated later or on another machine."""

from pathlib import Path

import tomli_w

from miniorbit.apps import App, imported_modules
from miniorbit.scenario import Scenario
from miniorbit.scenario.model import FILE_KEYS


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
    waiting = app.files
    while waiting:
        file = waiting.pop()
        if (name := f"inputs/app/{file.name}") not in files:
            files[name] = file.read_bytes()
            waiting += _modules_beside(file)
    return files, [f"inputs/app/{p.name}" if isinstance(p, Path) else p for p in app.parts]


def located(folder: Path, parts: list[str]) -> list[str | Path]:
    """Turn the app parts from `gather` into built-in names and paths of files under `folder`."""
    return [folder / part if part.endswith(".py") else part for part in parts]


def _modules_beside(file: Path) -> list[Path]:
    """Return the modules that a Python file imports from its own folder."""
    try:
        names = imported_modules(file)
    except (SyntaxError, ValueError):
        return []
    return [beside for name in names if (beside := file.with_name(f"{name}.py")).is_file()]
