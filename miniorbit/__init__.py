"""Mininet for satellite constellations."""

import importlib
from typing import TYPE_CHECKING, Any

from miniorbit._former import hook as _hook
from miniorbit.errors import InputError, InputWarning, RunError

if TYPE_CHECKING:
    from miniorbit.api._bound import bound
    from miniorbit.api.geometry import path, snapshot
    from miniorbit.api.runs import (
        compare,
        describe,
        emulate,
        network,
        repeat,
        run_program,
        simulate,
    )
    from miniorbit.report import write_report
    from miniorbit.results.reading import load_run
    from miniorbit.scenario import load_scenario
    from miniorbit.scenario._schema import scenario_schema
    from miniorbit.sweeps.sweep import load_sweep, sweep

__all__ = [
    "InputError",
    "InputWarning",
    "RunError",
    "bound",
    "compare",
    "describe",
    "emulate",
    "load_run",
    "load_scenario",
    "load_sweep",
    "network",
    "path",
    "repeat",
    "run_program",
    "scenario_schema",
    "simulate",
    "snapshot",
    "sweep",
    "write_report",
]
_HOMES = {
    "bound": "api._bound",
    "load_run": "results.reading",
    "load_scenario": "scenario",
    "load_sweep": "sweeps.sweep",
    "path": "api.geometry",
    "scenario_schema": "scenario._schema",
    "snapshot": "api.geometry",
    "sweep": "sweeps.sweep",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, which keeps `--help` and an emulation's small processes quick."""
    if name not in __all__:
        raise AttributeError(f"module 'miniorbit' has no attribute '{name}'")
    return getattr(importlib.import_module(f"miniorbit.{_HOMES.get(name, 'api.runs')}"), name)


_hook.install()  # keeps the module paths and names of earlier releases working
