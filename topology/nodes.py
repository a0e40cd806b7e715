"""Mininet's nodes and links, living in a run's sandbox."""

import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, NoReturn

from mininet.log import info
from mininet.node import Host, Node, Switch

from miniorbit.errors import InputError, InputWarning

from .links import Controls, unavailable
from .sandbox._preload import preloading
from .sandbox.namespaces import Process, Sandbox
from .sandbox.wrappers import _QOS_REFUSAL


class SandboxedNode(Node):  # type: ignore[misc]
    """A Mininet node whose processes run inside the run's namespaces."""

    def __init__(self, name: str, sandbox: Sandbox, **params: Any) -> None:
        self.sandbox = sandbox
        super().__init__(name, **params)

    @classmethod
    def checkSetup(cls) -> None:
        """Skips Mininet's search for programs, which may exit. `doctor` makes that check."""

    def popen(self, *args: Any, **options: Any) -> Process:
        process: Process = super().popen(*args, **{"mncmd": [], **options})
        return process

    def _popen(self, command: list[str], **options: Any) -> Process:
        return self.sandbox.spawn(command, beside=self.pid, **options)


class GroundHost(SandboxedNode, Host):  # type: ignore[misc]
    """A site, a gateway or a satellite's computer that runs programs."""

    _ASK_FOR_ECN = "echo 1 >/proc/sys/net/ipv4/tcp_ecn"  # each network namespace has its own

    def __init__(
        self, name: str, sandbox: Sandbox, _cgroup: Path | None = None, **params: Any
    ) -> None:
        self._cgroup = _cgroup
        """Where the host's programs run, if they have only a share of a processor."""
        super().__init__(name, sandbox, **params)

    def startShell(self, mnopts: str | None = None) -> None:
        """Starts the host's shell without mnexec's option -c, and lets Python close our files.

        That option tries every file number that the limit allows, which takes seconds for each
        host under systemd, and minutes in some containers.
        """
        super().startShell("-d" if mnopts is None else mnopts)

    def _popen(self, command: list[str], **options: Any) -> Process:
        if not self.pid:
            options["close_fds"] = True
        options.setdefault("_cgroup", self._cgroup)
        command = [*preloading(self.sandbox.pid), *command]
        # mnexec calls setsid() for the host's shell, and would fork if it led a process group.
        return super()._popen(command, **{"process_group": 0 if self.pid else None, **options})

    def config(self, *args: Any, **params: Any) -> Any:
        if params.keys() - {"mac", "ip", "defaultRoute", "lo"}:
            unavailable(f"host.config({', '.join(params)})", "for a link, use host.intf().config()")
        return super().config(*args, **params)

    def _ask_for_ecn(self) -> None:
        """Has the host ask for ECN on the TCP connections that it opens from now on."""
        self.pexec(["sh", "-c", self._ASK_FOR_ECN])

    @property
    def inner_pid(self) -> int:
        """The process id of the host's shell, in the sandbox's PID namespace."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("NSpid:")[2].partition("\n")[0].split()[-1])


class ShellLessNode(SandboxedNode):
    """A node that starts a shell for each command, where Mininet would keep a shell open."""

    def sendCmd(self, *args: Any, **options: Any) -> NoReturn:
        unavailable(f"sendCmd on {self.name}", "use cmd() or popen()")

    def startShell(self, mnopts: str | None = None) -> None:
        self.pid = self.sandbox.pid

    def cmd(self, *args: Any, **options: Any) -> str:
        words = args[0] if len(args) == 1 and isinstance(args[0], list) else args
        line = " ".join(map(str, words))
        with tempfile.TemporaryFile("a+b") as file:  # a background job would keep a pipe open
            shell = ["env", f"MINIORBIT_NODE={self.name}", "bash", "-c", line]  # for birdc, vtysh
            self._popen(shell, stdout=file, stderr=subprocess.STDOUT).wait()
            file.seek(0)
            said = file.read().decode(errors="replace")
        if options.get("verbose"):
            info(f"*** {self.name} : {line}\n{said}")
        if _QOS_REFUSAL in said:  # few scripts read what a command says
            warnings.warn(_QOS_REFUSAL, InputWarning, stacklevel=2)
        return said


class SatelliteSwitch(ShellLessNode, Switch):  # type: ignore[misc]
    """One Open vSwitch bridge."""

    controls: Controls
    satellite: int
    database: Path

    def __init__(self, name: str, **params: Any) -> None:
        super().__init__(name, **{**params, "inNamespace": True})
        self.inNamespace = False  # only now, or Mininet would run ifconfig for every switch
        self.controlIntf = None

    def dpctl(self, command: str, *args: str) -> str:
        """Runs ovs-ofctl on this switch. `mod-port N down` cuts the link, and `up` restores it."""
        words = " ".join([command, *map(str, args)]).split()
        if words[0] == "mod-port" and words[2:] in (["up"], ["down"]):
            found = (
                self.intfs.get(int(words[1]))
                if words[1].isdecimal()
                else self.nameToIntf.get(words[1])
            )
            if not found:
                raise InputError(f"{self.name} has no link to a satellite at port {words[1]}")
            return str(found.ifconfig(words[2]))
        first, _, rest = command.partition(" ")
        if not first.startswith("-"):  # the switch's name must come right after the command
            command, args = first, (rest, *args)
        return self.cmd("ovs-ofctl -O OpenFlow13", command, self.name, *args)

    def vsctl(self, *args: Any, **options: Any) -> str:
        """Runs ovs-vsctl on the database of this switch's daemon."""
        return self.cmd(f"ovs-vsctl --db=unix:{self.database}", *args, **options)

    def stop(self, deleteIntfs: bool = True) -> None:
        """Fails the satellite. Its links and rules are there again after `start`."""
        self.controls.set_working(self.satellite, False)

    def start(self, controllers: Any = None) -> None:
        """Repairs the satellite."""
        if controllers:
            unavailable("choosing a switch's controllers", "use the option `controller`")
        self.controls.set_working(self.satellite, True)

    def connected(self) -> bool:
        return self.controls.is_working(self.satellite)

    def attach(self, intf: Any) -> NoReturn:
        unavailable("attaching an interface", "use net.restore()")

    def detach(self, intf: Any) -> NoReturn:
        unavailable("detaching an interface", "use net.cut()")

    def terminate(self) -> NoReturn:
        unavailable("terminating a switch", "use its stop()")
