"""Limits groups of processes to a share of a processor core, with Linux's control groups (cgroups).

The kernel removes a run's namespaces by itself, but not its cgroups. So a small process outside the
run waits on a pipe from us. However we end, even by `kill -9`, the pipe closes, and that process
removes the cgroups as soon as the run's processes have left them.
"""

import math
import os
import secrets
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import RunError

# The kernel grants a quota of processor time in each period. A short period spreads a program's
# work evenly, as a slow processor would. The other two values are the kernel's limits.
USUAL_PERIOD_US, LEAST_QUOTA_US, LONGEST_PERIOD_US = 10_000, 1000, 1_000_000
LEAST_SHARE = LEAST_QUOTA_US / LONGEST_PERIOD_US
REMOVE_AT_END = """
read -r _
for attempt in $(seq 600); do
    [ -d "$0" ] || exit 0
    find "$0" -depth -type d -exec rmdir {} + || sleep 0.1
done
"""
JOIN = 'echo 0 >"$0/cgroup.procs" && exec "$@"'  # 0 stands for the process that writes


class Hierarchy(NamedTuple):
    """A folder in which new cgroups get the `cpu` controller, and the version of its interface."""

    folder: Path
    version: int


def find_hierarchy(proc: Path = Path("/proc/self")) -> Hierarchy | None:
    """Where this process can make cgroups with a limit, as near to its own cgroup as possible.

    Under version 2, that is a cgroup which already hands the controller on to its children.
    """
    own: dict[str, Path] = {}
    for line in (proc / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        own |= dict.fromkeys(controllers.split(","), Path(path))
    for line in (proc / "mountinfo").read_text().splitlines():
        root, mount = map(Path, line.split()[3:5])
        kind, *_, options = line.partition(" - ")[2].split()
        version = 2 if kind == "cgroup2" else int(kind == "cgroup" and "cpu" in options.split(","))
        if not version or (cgroup := own.get("cpu" if version == 1 else "")) is None:
            continue
        within = cgroup.relative_to(root) if cgroup.is_relative_to(root) else Path()
        for folder in (mount / step for step in (within, *within.parents)):
            if os.access(folder, os.W_OK) and (version == 1 or _hands_on_cpu(folder)):
                return Hierarchy(folder, version)
    return None


def joining(cgroup: Path | str | None) -> list[str]:
    """The words to put before a command, so that it runs in this cgroup, if there is one."""
    return ["sh", "-c", JOIN, str(cgroup)] if cgroup else []


class CpuLimits:
    """The cgroups of one run. They limit nothing until `limit` is called."""

    def __init__(self, hierarchy: Hierarchy, names: Iterable[str]) -> None:
        self._version = hierarchy.version
        parent = hierarchy.folder / f"miniorbit-{secrets.token_hex(6)}"
        self.cgroups = {name: parent / name for name in names}
        self._remover = subprocess.Popen(
            ["sh", "-c", REMOVE_AT_END, parent],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # so that a signal to our process group spares it
        )
        try:
            parent.mkdir()
            if self._version == 2:
                (parent / "cgroup.subtree_control").write_text("+cpu")
            for cgroup in self.cgroups.values():
                cgroup.mkdir()
        except OSError as error:
            self.close()
            raise RunError(f"cannot make the cgroup {parent}: {error.strerror}") from None

    def limit(self, share: float) -> None:
        """Gives each cgroup this share of one core, which must be at least LEAST_SHARE."""
        period_us = min(max(USUAL_PERIOD_US, math.ceil(LEAST_QUOTA_US / share)), LONGEST_PERIOD_US)
        quota_us = max(round(share * period_us), LEAST_QUOTA_US)
        settings: dict[str, object] = {"cpu.max": f"{quota_us} {period_us}"}
        if self._version == 1:
            settings = {"cpu.cfs_period_us": period_us, "cpu.cfs_quota_us": quota_us}
        for cgroup in self.cgroups.values():
            for file, value in settings.items():
                try:
                    (cgroup / file).write_text(str(value))
                except OSError as error:
                    raise RunError(f"cannot set {cgroup / file}: {error.strerror}") from None

    def close(self) -> None:
        """Removes the cgroups. Call it when their processes have ended."""
        self._remover.communicate()


def _hands_on_cpu(folder: Path) -> bool:
    return "cpu" in (folder / "cgroup.subtree_control").read_text().split()
