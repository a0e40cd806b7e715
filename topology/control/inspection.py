"""Tries a user's Ryu apps in a process of their own before a run, and picks their runtime."""

import pickle
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from miniorbit.apps import App
from miniorbit.errors import InputError, InputWarning
from miniorbit.ipc.orders import NEEDS_RYU, AppFacts
from miniorbit.world import World

from ..options import Options

INSTALLED_RYU = Path(f"{sys.prefix}-ryu")
"""Where scripts/install_ryu.sh puts Ryu 4.34 unless it is told otherwise."""


@dataclass(frozen=True)
class Runtime:
    """The Python and the Ryu that run the controllers."""

    python: str
    name: str
    """`os_ken`, `ryu`, or `os_ken_green` for os-ken with Ryu's cooperative threads."""

    @property
    def launcher(self) -> list[str]:
        """The command that starts the controllers, but for its last argument."""
        return [self.python, "-PBu", "-m", "miniorbit.ryu_apps.runtime.launch", self.name]


def inspect_app(world: World | None, app: App, options: Options) -> tuple[Runtime, AppFacts]:
    """Imports the app as the controllers will. Raises InputError if that fails.

    The answer is remembered for this `world`, so that a run's check and its start share one trial.
    """
    ryu_python = None if options.ryu is None else options.controller_python
    return _inspect(world or object(), app, ryu_python, options.ryu_arguments)


def check_imports(app: App, options: Options) -> None:
    """Raises InputError, with the traceback, if the app cannot be imported."""
    inspect_app(None, app, options)


def warn_about_discovery(world: World, app: App, facts: AppFacts) -> None:
    """Says so if the app will see less of the network than it probably expects."""
    hints = []
    if facts.uses_topology and not facts.observes_links:
        hints.append("uses Ryu's topology API, which finds links only with --observe-links")
    if (facts.uses_topology or facts.observes_links) and world.clusters.count > 1:
        hints.append(
            f"runs in {world.clusters.count} controllers, and each discovers only its own cluster; "
            "--one-controller gives it the whole constellation"
        )
    for hint in hints:
        warnings.warn(f"{app.name} {hint}", InputWarning, stacklevel=2)


@lru_cache(8)
def _inspect(
    _run: object, app: App, ryu_python: str | None, arguments: tuple[str, ...]
) -> tuple[Runtime, AppFacts]:
    if not (app.ryu_parts or ryu_python or arguments):
        # With cooperative threads a controller is one thread, which the clock can wait for.
        return Runtime(sys.executable, "os_ken_green"), AppFacts()
    runtime = Runtime(ryu_python, "ryu") if ryu_python else Runtime(sys.executable, "os_ken_green")
    request = pickle.dumps((app, arguments))
    trial = subprocess.run(
        [*runtime.launcher, "--check"], input=request, capture_output=True, check=False
    )
    complaint = trial.stderr.decode(errors="replace").strip()
    if trial.returncode == NEEDS_RYU and not ryu_python:
        if (INSTALLED_RYU / ".installed").exists():
            return _inspect(_run, app, str(INSTALLED_RYU / "bin/python"), arguments)
        needed = complaint.rpartition("\n")[2]
        raise InputError(
            f"{app.name} needs {needed}, which only Ryu itself has; "
            "install that with: scripts/install_ryu.sh"
        )
    if trial.returncode:
        raise InputError(complaint)
    return runtime, pickle.loads(trial.stdout)
