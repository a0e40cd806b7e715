"""Mininet's nodes and links, living in a run's sandbox."""

import subprocess
from pathlib import Path
from typing import Any

from mininet.link import Intf, Link
from mininet.node import Host, Node, Switch

from .sandbox.namespaces import Process, Sandbox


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
    """A site or gateway that runs programs."""

    def _popen(self, command: list[str], **options: Any) -> Process:
        # mnexec calls setsid() for the host's shell, and would fork if it led a process group.
        return super()._popen(command, process_group=0 if self.pid else None, **options)

    @property
    def inner_pid(self) -> int:
        """The process id of the host's shell, in the sandbox's PID namespace."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("NSpid:")[2].partition("\n")[0].split()[-1])


class ShellLessNode(SandboxedNode):
    """A node that starts a shell for each command, where Mininet would keep a shell open."""

    def startShell(self, mnopts: str | None = None) -> None:
        self.pid = self.sandbox.pid

    def cmd(self, *args: Any, **options: Any) -> str:
        words = args[0] if len(args) == 1 and isinstance(args[0], list) else args
        command = ["bash", "-c", " ".join(map(str, words))]
        process = self._popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        return process.communicate()[0].decode(errors="replace")


class SatelliteSwitch(ShellLessNode, Switch):  # type: ignore[misc]
    """One Open vSwitch bridge."""

    def __init__(self, name: str, **params: Any) -> None:
        super().__init__(name, **{**params, "inNamespace": True})
        self.inNamespace = False  # only now, or Mininet would run ifconfig for every switch
        self.controlIntf = None

    def dpctl(self, command: str, *args: str) -> str:
        return self.cmd("ovs-ofctl -O OpenFlow13", command, self.name, *args)


class ManagedIntf(Intf):  # type: ignore[misc]
    """An interface that the back end creates and configures, along with all the others."""

    def config(self, **params: Any) -> dict[str, Any]:
        return {}

    def updateIP(self) -> str | None:
        """Returns the IP address without asking the host, since the address never changes."""
        address: str | None = self.ip
        return address


class ManagedLink(Link):  # type: ignore[misc]
    """A link that Mininet only records. The emulator creates the devices in bulk."""

    @classmethod
    def makeIntfPair(cls, *args: Any, **options: Any) -> None:
        """Does nothing, because the devices are created elsewhere."""
