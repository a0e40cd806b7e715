"""What only a sweep of emulations needs: the emulator's options, and a machine for each run."""

import importlib
import json
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from miniorbit.errors import InputError, suggest
from miniorbit.results.inputs import keep_app_options, stored_app_options

OPTIONS_FILE = "inputs/emulator_options.json"
MACHINE_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("backend", "trunk", "clock"), "auto"),
    "slowdown": 1.0,
    "ryu": None,
    "one_controller": False,
}
APP_OPTIONS = (
    "observe_links",
    "keep_going",
    "config_file",
    "wsapi_port",
    "verbose",
    "ryu_options",
    "follow_hosts",
)
MACHINE_LOCK = "\0miniorbit-sweep"  # an abstract socket's name is free again when its owner dies


def option_files(engine: str, options: Mapping[str, Any]) -> dict[str, bytes]:
    """Checks the options, and returns the files that carry them to a worker. Defaults need none."""
    known = [*MACHINE_DEFAULTS, *APP_OPTIONS]
    for name in options:
        if name not in known:
            raise InputError(f"a sweep has no option '{name}'; {suggest(name, known)}")
        if engine != "emulate":
            raise InputError(f"--{name.replace('_', '-')} is for --engine emulate")
    if not options:
        return {}
    check = importlib.import_module("miniorbit.topology.options").Options
    check(**{name: v for name, v in options.items() if (name, v) != ("slowdown", "auto")})
    files: dict[str, bytes] = {}
    given = keep_app_options(options, files)
    for name, default in MACHINE_DEFAULTS.items():
        if (value := options.get(name, default)) != default:
            given[name] = str(Path(value).absolute()) if name == "ryu" else value
    return files | ({OPTIONS_FILE: json.dumps(given, sort_keys=True).encode()} if given else {})


def options_in(folder: Path) -> dict[str, Any]:
    """The options that `option_files` stored, once its files have been written to this folder."""
    if not (folder / OPTIONS_FILE).exists():
        return {}
    given = json.loads((folder / OPTIONS_FILE).read_bytes())
    return {n: given[n] for n in MACHINE_DEFAULTS if n in given} | stored_app_options(folder, given)


@contextmanager
def machine_to_itself() -> Iterator[None]:
    """Waits until no other Dask task is emulating on this machine.

    A worker runs a task on each core, but one emulation already uses them all.
    """
    with socket.socket(socket.AF_UNIX) as lock:
        while True:
            with suppress(OSError):
                lock.bind(MACHINE_LOCK)
                break
            time.sleep(0.2)
        yield
