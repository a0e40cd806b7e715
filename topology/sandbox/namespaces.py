"""Private network, mount and PID namespaces that hold every process of a run.

Their first process only waits on a pipe from us. However we end, even by `kill -9`, the pipe
closes, that process exits, and the kernel removes all the others and every interface.
"""

import ctypes
import os
import resource
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from miniorbit.errors import RunError

from ._cpu_limits import joining
from .wrappers import write_wrappers

RUN_DIR = Path("/run/openvswitch")
"""The sandbox mounts a private tmpfs here, so OVS's tools find only the run's switches."""
HIGHEST_PRIORITY = -20
CLONE_NEWPID = 0x20000000
ENOUGH_FILES = 1 << 20
"""Some systems allow a billion open files, and some programs then try to close every one."""
ENVIRONMENT = {
    "OVS_RUNDIR": str(RUN_DIR),
    "RUNTIME_DIRECTORY": str(RUN_DIR),  # for DPDK
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}
NO_IPV6 = "[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6"
INIT = f"""
set -e
read -r outer_pid _ </proc/self/stat
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mkdir -p {RUN_DIR}
mount -t tmpfs -o mode=700 tmpfs {RUN_DIR}
{NO_IPV6}
ip link set lo up
echo "$outer_pid"
read -r _
"""
GUARDS_DIR = RUN_DIR / "bin"

Process = subprocess.Popen[bytes]


def search_path() -> str:
    """PATH plus the sbin folders, which Debian leaves off an ordinary user's PATH."""
    return os.environ.get("PATH", os.defpath) + ":/usr/local/sbin:/usr/sbin:/sbin"


def environment() -> dict[str, str]:
    """The environment variables for processes in the sandbox."""
    return {**os.environ, **ENVIRONMENT, "PATH": f"{GUARDS_DIR}:{search_path()}"}


def raise_priority(thread: int, niceness: int = -10) -> None:
    """Schedules a thread ahead of the controllers, which all have work at the same instants.

    If the system refuses, nothing happens.
    """
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, thread, niceness)


class Sandbox:
    """The namespaces of one run, and the processes that were started in them."""

    def __init__(self, logs: Path) -> None:
        self.logs = logs
        self._processes: list[Process] = []
        self._spawning = threading.Lock()
        self._daemons: dict[str, Process] = {}
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, ENOUGH_FILES), most_files))
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "bash", "-c", INIT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment(),
            start_new_session=True,
        )
        assert self._holder.stdout is not None
        line = self._holder.stdout.readline()
        if not line:
            reason = self._holder.communicate()[1].decode().strip()
            raise RunError(f"cannot make private namespaces: {reason}")
        self.pid = int(line)
        self.path(GUARDS_DIR).mkdir()
        write_wrappers(self.path(GUARDS_DIR), GUARDS_DIR, search_path())

    def path(self, inside: Path | str) -> Path:
        """How a file of the sandbox is reached from outside."""
        return Path(f"/proc/{self.pid}/root{inside}")

    def ifindex(self, interface: str) -> int:
        """Waits until an interface in the sandbox is up, and returns its index."""
        folder = self.path(f"/sys/class/net/{interface}")
        while not (folder.exists() and int((folder / "flags").read_text(), 16) & 1):
            self.check()
            time.sleep(0.005)
        return int((folder / "ifindex").read_text())

    def spawn(
        self,
        command: Sequence[str],
        *,
        beside: int | None = None,
        own_network: bool = True,
        _cgroup: Path | None = None,
        **options: Any,
    ) -> Process:
        """Start a process inside, in the network of process `beside` if that is given.

        Without `own_network` it stays in the machine's network.
        """
        # The namespaces are named by their files. nsenter starts among the sandbox's processes, and
        # from util-linux 2.40 on, it would take the number in --target for one of those.
        namespaces = f"/proc/{beside or self.pid}/ns"
        enter = [
            *joining(_cgroup),  # before nsenter, since the sandbox's /sys shows no cgroups
            "nsenter",
            *[f"--net={namespaces}/net"] * own_network,
            f"--mount={namespaces}/mnt",
            f"--wd={Path.cwd()}",
        ]
        options = {"stdin": subprocess.DEVNULL, "env": environment(), **options}
        # A process group of its own keeps Ctrl-C from the child. So would setsid(), but the
        # scheduler shares time evenly between Unix sessions, whatever the priorities within them.
        options.setdefault("process_group", 0)
        with self._spawning, self._children_inside():
            process = subprocess.Popen([*enter, "--", *command], **options)
            self._processes = [p for p in self._processes if p.poll() is None] + [process]
        return process

    def run(self, command: Sequence[str], stdin: str = "", *, beside: int | None = None) -> str:
        """Runs a command in the sandbox and returns its output. Raises RunError if it fails."""
        pipe = subprocess.PIPE
        process = self.spawn(command, beside=beside, stdin=pipe, stdout=pipe, stderr=pipe)
        output, errors = process.communicate(stdin.encode())
        if process.returncode:
            raise RunError(f"{' '.join(command)} failed: {errors.decode().strip()}")
        return output.decode()

    def daemon(self, name: str, command: Sequence[str], **options: Any) -> Process:
        """Start a process that must last as long as the run."""
        with (self.logs / f"{name}.log").open("ab") as log:
            self._daemons[name] = self.spawn(command, **{"stdout": log, "stderr": log, **options})
        return self._daemons[name]

    def pid_of(self, daemon: str) -> int:
        """The process id of the daemon with this name, as seen from outside the sandbox."""
        return self._daemons[daemon].pid

    def check(self) -> None:
        """Raises if a daemon has ended."""
        for name, process in list(self._daemons.items()):
            if (status := process.poll()) is not None:
                how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
                log = self.logs / f"{name}.log"
                last = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise RunError(f"{name} {how}; its log is {log}" + (f"\n{last}" if last else ""))

    def close(self) -> None:
        """Ends every process in the sandbox, which removes its namespaces and interfaces."""
        assert self._holder.stdin is not None
        self._holder.stdin.close()
        for process in self._processes:  # the namespace stays until we have reaped our children
            process.wait()
        self._holder.stdin = None
        self._holder.communicate()

    @contextmanager
    def _children_inside(self) -> Iterator[None]:
        """Makes this thread's new child processes start in the sandbox's PID namespace.

        Keep the block short: the thread cannot start other threads meanwhile.
        """
        _enter_pid_namespace(f"/proc/{self.pid}/ns/pid")
        try:
            yield
        finally:
            _enter_pid_namespace("/proc/self/ns/pid")


def _enter_pid_namespace(path: str) -> None:
    with Path(path).open("rb") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWPID):
            raise RunError(f"cannot enter the run's namespace: {os.strerror(ctypes.get_errno())}")
