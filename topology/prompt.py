"""Mininet's prompt, with commands for the constellation."""

import contextlib
import subprocess
from collections.abc import Callable
from typing import Any

from mininet.cli import CLI
from mininet.log import error, output, setLogLevel

from miniorbit.errors import InputError
from miniorbit.space.ports import GROUND

from .network import ConstellationNet
from .nodes import ShellLessNode
from .topo import port_name


class Prompt(CLI):  # type: ignore[misc]
    """The interactive prompt. It ends at the next command once `has_failed` returns True."""

    prompt = "miniorbit> "
    mn: ConstellationNet

    def __init__(
        self,
        net: ConstellationNet,
        has_failed: Callable[[], bool],
        traffic_ends_s: float | None = None,
    ) -> None:
        """`traffic_ends_s` is when the scenario's traffic ends, if it has any."""
        self._has_failed, self._traffic_ends_s = has_failed, traffic_ends_s
        setLogLevel("output")
        output(f"Hosts: {' '.join(host.name for host in net.hosts)}\n")
        output("Try: HOST ping HOST, iperf HOST HOST, path HOST HOST, help. End with exit.\n")
        if routers := net._emulation._routers:
            output(f"To ask a router, try: sat0 {routers.example_command}\n")
        if traffic_ends_s is not None:
            output(f"The scenario's traffic ends at {traffic_ends_s:g} s, and the run goes on.\n")
        wanted = net.congestion_control
        if net.hosts and wanted not in net.hosts[0].cmd(
            "cat /proc/sys/net/ipv4/tcp_congestion_control"
        ):
            output(f"Hosts' TCP uses {wanted}. Their routes say so, whatever sysctl shows.\n")
        if net.slowdown != 1:
            output(
                f"Slowdown {net.slowdown:g}: the iperf command reports in scenario time. "
                f"Programs on hosts show delays {net.slowdown:g} times as long, and rates that "
                "much lower.\n"
            )
        super().__init__(net)

    def onecmd(self, line: str) -> Any:
        try:
            return self._has_failed() or super().onecmd(line) or self._has_failed()
        except InputError as complaint:
            error(f"{complaint}\n")
            return False

    def postcmd(self, stop: Any, line: str) -> Any:
        """Says once, after a command, that the scenario's traffic has ended."""
        if not stop and self._traffic_ends_s is not None and self.mn.now() >= self._traffic_ends_s:
            output(f"The scenario's traffic ended at {self._traffic_ends_s:g} s.\n")
            self._traffic_ends_s = None
        return stop

    def default(self, line: str) -> None:
        name, command, _ = self.parseline(line)
        if name in self.mn and isinstance(self.mn[name], ShellLessNode):
            self.do_sh(f"export MINIORBIT_NODE={name}; {command}")  # for birdc and vtysh
        else:
            super().default(line)

    def waitForNode(self, node: Any) -> None:
        """Passes keys on to a host's program, but not a script's next commands."""
        if self.isatty():
            super().waitForNode(node)
        while node.waiting:
            output(node.monitor())

    def do_sh(self, line: str) -> None:
        """Run a shell command in the switches' namespaces.
        Usage: sh ovs-ofctl -O OpenFlow13 dump-flows sat0"""
        stdin = None if self.isatty() else subprocess.DEVNULL
        process = self.mn.sandbox.spawn(["bash", "-c", line], stdin=stdin, process_group=None)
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

    def do_shape(self, line: str) -> None:
        """Change both directions of a link. Without settings, the link is as usual again.
        Usage: shape sat17 sat18 bw=5 delay=20ms loss=1 max_queue_size=100
               shape HOST bw=5 queue=fq_codel ecn=true"""
        words = line.split()
        ends = [word for word in words if "=" not in word]
        if len(ends) not in (1, 2):
            raise InputError(
                "usage: shape SATELLITE SATELLITE KEY=VALUE..., or shape HOST KEY=VALUE..."
            )
        settings = dict(word.split("=", 1) for word in words if "=" in word)
        if unknown := settings.keys() & {"near", "far"}:
            raise InputError(f"a link has no setting '{unknown.pop()}'")
        self.mn.shape(*ends, **settings)

    def do_links(self, line: str) -> None:
        """Show whether each link is up, and which satellite each host's link leads to."""
        for link in self.mn.links:
            host = link.intf1.node
            far_end = self._far_end(host) if host in self.mn.hosts else link.intf2
            output(f"{link.intf1}<->{far_end} {link.status()}\n")

    def do_net(self, line: str) -> None:
        """Show each node's connections, with the hosts that each satellite serves now."""
        far_ends = {host: self._far_end(host) for host in self.mn.hosts}
        for host, far_end in far_ends.items():
            output(f"{host} {host.intf()}:{far_end}\n")
        for switch in self.mn.switches:
            links = [f"{i}:{({i.link.intf1, i.link.intf2} - {i}).pop()}" for i in switch.intfList()]
            ground = port_name(switch.satellite, GROUND)
            served = ",".join(host.name for host, end in far_ends.items() if end == ground)
            output(f"{switch} {' '.join(links)} {ground}:{served}\n")

    def do_xterm(self, line: str, term: str = "") -> None:
        """Not available. In another terminal, use: miniorbit exec RUN HOST"""
        self.mn.startTerms()

    do_x = do_gterm = do_xterm

    def _far_end(self, host: Any) -> str:
        satellite = self.mn.serving(host.name)
        return "nothing" if satellite is None else port_name(satellite, GROUND)


def _two_words(line: str, usage: str) -> tuple[str, str]:
    if len(words := line.split()) != 2:
        raise InputError(f"usage: {usage}")
    return words[0], words[1]
