"""Mininet's prompt, with commands for the constellation."""

import contextlib
from collections.abc import Callable
from typing import Any

from mininet.cli import CLI
from mininet.log import error, output, setLogLevel

from miniorbit.errors import InputError

from .network import ConstellationNet
from .nodes import ShellLessNode


class Prompt(CLI):  # type: ignore[misc]
    """The interactive prompt. It ends at the next command once `has_failed` returns True."""

    prompt = "miniorbit> "
    mn: ConstellationNet

    def __init__(self, net: ConstellationNet, has_failed: Callable[[], bool]) -> None:
        self._has_failed = has_failed
        setLogLevel("output")
        output(f"Hosts: {' '.join(host.name for host in net.hosts)}\n")
        output("Try: HOST ping HOST, iperf HOST HOST, path HOST HOST, help. End with exit.\n")
        super().__init__(net)

    def onecmd(self, line: str) -> Any:
        try:
            return self._has_failed() or super().onecmd(line) or self._has_failed()
        except InputError as complaint:
            error(f"{complaint}\n")
            return False

    def default(self, line: str) -> None:
        name, command, _ = self.parseline(line)
        if name in self.mn and isinstance(self.mn[name], ShellLessNode):
            self.do_sh(command)
        else:
            super().default(line)

    def do_sh(self, line: str) -> None:
        """Run a shell command in the switches' namespaces.
        Usage: sh ovs-ofctl -O OpenFlow13 dump-flows sat0"""
        process = self.mn.sandbox.spawn(["bash", "-c", line], stdin=None, process_group=None)
        while process.poll() is None:
            with contextlib.suppress(KeyboardInterrupt):  # the command gets Ctrl-C too
                process.wait()

    def do_path(self, line: str) -> None:
        """Show the satellites that packets now take from one host to another.
        Usage: path HOST HOST"""
        path = self.mn.path(*_two_words(line, "path HOST HOST"))
        output(f"{' '.join(f'sat{s}' for s in path)}\n" if path else "no packet gets through\n")

    def do_pause(self, line: str) -> None:
        """Stop the orbits. Traffic goes on."""
        self.mn.pause()
        output(f"paused at {self.mn.now():.1f} s\n")

    def do_resume(self, line: str) -> None:
        """Let the orbits go on from where they stopped."""
        self.mn.resume()
        output(f"resumed at {self.mn.now():.1f} s\n")

    def do_cut(self, line: str) -> None:
        """Fail the link between two satellites.
        Usage: cut sat17 sat18"""
        self.mn.cut(*_two_words(line, "cut SATELLITE SATELLITE"))

    def do_restore(self, line: str) -> None:
        """Bring back a link that was cut.
        Usage: restore sat17 sat18"""
        self.mn.restore(*_two_words(line, "restore SATELLITE SATELLITE"))

    def do_switch(self, line: str) -> None:
        """Not available: fail a satellite in the scenario, or cut its links."""
        raise InputError(self.do_switch.__doc__)


def _two_words(line: str, usage: str) -> tuple[str, str]:
    if len(words := line.split()) != 2:
        raise InputError(f"usage: {usage}")
    return words[0], words[1]
