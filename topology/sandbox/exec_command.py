"""Runs a command in an emulation that another terminal started."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, Protocol

from miniorbit.errors import InputError

from ._cpu_limits import joining
from ._preload import preloading
from .namespaces import Sandbox, environment

RUNNING_FILE = "running.json"


class Enterable(Protocol):
    """What `allow_exec` needs of an emulation."""

    sandbox: Sandbox

    @property
    def hosts(self) -> Mapping[int, Any]:
        """The emulation's Mininet hosts, by terminal number."""


@contextmanager
def allow_exec(emulation: Enterable) -> Iterator[None]:
    """Lets `miniorbit exec` enter the emulation during a `with` block.

    A file in the logs says which processes hold the namespaces.
    """
    pid, running = emulation.sandbox.pid, emulation.sandbox.logs / RUNNING_FILE
    hosts = {host.name: {"pid": host.pid, "ip": host.IP()} for host in emulation.hosts.values()}
    for host in emulation.hosts.values():
        if host._cgroup:
            hosts[host.name]["cgroup"] = str(host._cgroup)
    partial = running.with_suffix(".partial")
    partial.write_text(json.dumps({"pid": pid, "identity": _identity(pid), "hosts": hosts}))
    partial.replace(running)
    try:
        yield
    finally:
        running.unlink(missing_ok=True)


def exec_in_run(run: str, words: list[str]) -> NoReturn:
    """Replaces this process with a command inside the emulation whose run folder is `run`.

    As at Mininet's prompt, a host's name as the first word picks the host to run on. Anywhere else,
    a host's name stands for its IP address.
    """
    if os.geteuid():
        raise InputError("entering an emulation needs root; put sudo before the command")
    folder = Path(run)
    try:
        running = json.loads(next(folder.glob(f"**/logs/{RUNNING_FILE}")).read_text())
        alive = _identity(running["pid"]) == running["identity"]
    except (StopIteration, OSError):
        alive = False
    if not alive:
        raise InputError(f"{folder}: no emulation is running there")
    hosts, pid, before = running["hosts"], running["pid"], []
    limited = joining(hosts.get(words[0], {}).get("cgroup"))
    if words[0] in hosts:
        pid, words = hosts[words[0]]["pid"], words[1:] or ["bash"]
        before = preloading(pid)  # a program on a host follows the run's clock
    words = [hosts[word]["ip"] if word in hosts else word for word in words[words[0] == "--" :]]
    enter = ["nsenter", f"--target={pid}", "--net", "--mount", "--pid", f"--wd={Path.cwd()}", "--"]
    command = [*limited, *enter, *before, *words]
    os.execvpe(command[0], command, environment())


def _identity(pid: int) -> str:
    """The boot id and a process's start time, which tell it from a later user of the same pid."""
    started = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19]
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + started
