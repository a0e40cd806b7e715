"""The Mininet network of a run."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, NoReturn

from mininet.log import output
from mininet.net import Mininet

from miniorbit.errors import InputError, InputWarning, suggest
from miniorbit.space.ports import link_id
from miniorbit.world.shaping import OneWayLink

from .by_hand import ByHand
from .hosts import set_up_hosts
from .links import ManagedIntf, ManagedLink, unavailable
from .nodes import GroundHost, SatelliteSwitch, ShellLessNode
from .parts import EmulationParts
from .topo import medium_interface, switch_name
from .traffic.quick_iperf import _LETTERS, _written, measure_bps

IPERF_PORT = "5001"
_UDP_VALUES = (
    "iperf gives two values for UDP here: the receiver's rate, then the sender's. Mininet puts "
    "udpBw before them. In a script, pass udp_values=3 for Mininet's list, or udp_values=2 for this"
)


class ConstellationNet(Mininet):  # type: ignore[misc]
    """The Mininet network of a constellation, as a script or the prompt sees it.

    Hosts are not wired to one satellite but to the "medium": the shaper, which carries their
    frames to whichever satellite serves them.
    """

    def __init__(self, emulation: EmulationParts) -> None:
        self._emulation, topo = emulation, emulation.topo
        self.sandbox = sandbox = emulation.sandbox
        self.medium = ShellLessNode("medium", sandbox, inNamespace=False)
        self.medium_interfaces = {number: medium_interface(number) for number in topo.host_names}
        with _without_mininets_sysctls():
            super().__init__(
                topo,
                switch=SatelliteSwitch,
                host=GroundHost,
                controller=None,
                link=ManagedLink,
                intf=ManagedIntf,
            )
        self._controls = ByHand(emulation)
        self._hand_out_controls()
        self.slowdown = emulation.options.slowdown
        self.congestion_control = emulation.world.scenario.traffic.congestion_control
        self.rest_urls = emulation.control_plane.rest_urls
        """Where each controller's REST interface is reached from this machine, if it has one."""

    def now(self) -> float:
        """The current time, in scenario seconds."""
        return self._emulation.clock.now()

    def sleep(self, seconds: float) -> None:
        """Returns when this much scenario time has passed. `time.sleep` would count real time."""
        clock = self._emulation.clock
        clock.sleep_until(clock.now() + seconds)

    def orbit_time(self) -> float:
        """The scenario time that the orbits have reached: `now`, less the time spent paused."""
        return self._emulation.orbits.time_s

    def pause(self) -> None:
        """Stops the orbits. The clock and the traffic go on."""
        self._controls._pause(True)

    def resume(self) -> None:
        """Lets the orbits go on from where they were paused."""
        self._controls._pause(False)

    def cut(self, near: int | str, far: int | str) -> None:
        """Fails the link between two satellites, each given by number or by switch name."""
        self._controls._set_isl(_satellite(near), _satellite(far), up=False)

    def restore(self, near: int | str, far: int | str) -> None:
        """Brings back a link that `cut` failed."""
        self._controls._set_isl(_satellite(near), _satellite(far), up=True)

    def shape(self, near: int | str, far: int | str | None = None, **parameters: Any) -> None:
        """Changes both directions of the link between two satellites, or of one host's link.

        It takes TCLink's `bw`, `delay`, `loss`, `max_queue_size`, `enable_red` and `enable_ecn`,
        as an interface's `config` does, and a `queue` discipline with its `ecn`. Without any, the
        link returns to the scenario's values.
        """
        ends = self._interfaces(near, far)
        self._controls.shape([end.outgoing for end in ends], parameters)

    def serving(self, host: str) -> int | None:
        """The satellite through which a host sends now, or None if it has none."""
        return self._controls.serving(self._interfaces(host, None)[0].outgoing.number)

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:
        if status not in ("up", "down"):
            raise InputError(f"a link's status is 'up' or 'down', not '{status}'")
        self._interfaces(src, dst)[0].ifconfig(status)

    def linksBetween(self, node1: Any, node2: Any) -> list[Any]:
        """A host's link counts as a link to the satellite that serves the host now."""
        for host, other in ((node1, node2), (node2, node1)):
            if host in self.hosts and other in self.switches:
                return [host.intf().link] * (self.serving(host.name) == other.satellite)
        return list(super().linksBetween(node1, node2))

    def _interfaces(self, near: int | str, far: int | str | None) -> list[Any]:
        """Both ends of a link. A host has only one link, whichever satellite is named with it."""
        names = [
            switch_name(int(n)) if str(n).isdecimal() else str(n)
            for n in (near, far)
            if n is not None
        ]
        for name in set(names) - self.nameToNode.keys():
            raise InputError(f"there is no node '{name}'; {suggest(name, self.nameToNode)}")
        hosts = [self[name] for name in names if self[name] in self.hosts]
        if hosts:
            links = [hosts[0].intf().link] * (len(hosts) == 1)
        else:
            links = self.linksBetween(*self.get(*names)) if len(names) == 2 else []
        if not links:
            raise InputError(f"there is no link between {' and '.join([*names, 'nothing'][:2])}")
        return [links[0].intf1, links[0].intf2]

    def path(self, source: str, destination: str) -> list[int]:
        """The satellites that a ping from one host to another takes; none if it is not answered."""
        terminals = {name: terminal for terminal, name in self.topo.host_names.items()}
        for name in {source, destination} - terminals.keys():
            raise InputError(f"there is no host '{name}'; {suggest(name, terminals)}")
        patience = f"-W{round(3 * self._emulation.options.slowdown)}"
        ping = self[source].popen(["ping", "-c1", patience, self[destination].IP()])
        ping.communicate()
        pair = terminals[source], terminals[destination]
        taken = [change for change in self._emulation.backend.paths() if change[1:3] == pair]
        return max(taken).satellites if taken and not ping.returncode else []

    def iperf(
        self,
        hosts: Any = None,
        l4Type: str = "TCP",
        udpBw: str = "10M",
        *more: Any,
        udp_values: int | None = None,
        **named: Any,
    ) -> list[str]:
        """Measures throughput with iperf3. Returns the receiver's rate, then the sender's.

        `fmt`, `seconds` and `port` follow `udpBw`, as in Mininet. But a number in the fourth place
        is `seconds`. For UDP, Mininet puts `udpBw` before the two rates. So does this method if
        `fmt` is given in the fourth place, or with `udp_values=3`.

        Under a slowdown, the rates and `seconds` are in scenario time.
        """
        is_mininets_form = bool(more) and not isinstance(more[0], Real)
        if more and not is_mininets_form:
            more, named = more[1:], dict(seconds=more[0], **named)
        fmt, seconds, port = _iperf_arguments(*more, **named)
        if l4Type not in ("TCP", "UDP") or fmt not in _LETTERS:
            raise InputError(f"iperf: l4Type is TCP or UDP, and fmt one of {', '.join(_LETTERS)}")
        if udp_values not in (None, 2, 3):
            raise InputError(f"iperf: udp_values is 2 or 3, not {udp_values}")
        if hosts and len(hosts) != 2:
            raise InputError("iperf: give two hosts, the client and the server")
        if l4Type == "UDP" and not (udp_values or is_mininets_form):
            warnings.warn(_UDP_VALUES, InputWarning, stacklevel=2)
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        udp_rate = str(udpBw) if l4Type == "UDP" else None
        rates = measure_bps(
            client, server, udp_rate=udp_rate, seconds=seconds, port=port, slowdown=self.slowdown
        )
        result = [_written(bps, fmt) for bps in rates]
        if udp_rate and (udp_values == 3 or (is_mininets_form and not udp_values)):
            result.insert(0, udp_rate)
        output(f"*** Results: {result}\n")
        return result

    def buildFromTopo(self, topo: Any = None) -> None:
        for name in topo.switches():
            self.addSwitch(name, sandbox=self.sandbox, **topo.nodeInfo(name))
        for near, far, params in topo.links(withInfo=True):
            if topo.isSwitch(near) and topo.isSwitch(far):
                self.addLink(**params)
        commands = []
        for terminal, name in topo.host_names.items():
            cgroup = self._emulation._cgroups.get(name)
            host = self.addHost(name, sandbox=self.sandbox, _cgroup=cgroup, **topo.nodeInfo(name))
            inner, outer, mac = (
                f"h{terminal}-eth0",
                self.medium_interfaces[terminal],
                host.params["mac"],
            )
            self.addLink(host, self.medium, intfName1=inner, intfName2=outer, addr1=mac)
            commands.append(
                f"link add {outer} up type veth "
                f"peer name {inner} address {mac} netns {host.inner_pid}\n"
            )
        self.sandbox.run(["ip", "-batch", "-"], "".join(commands))

    def configHosts(self) -> None:
        set_up_hosts(self._emulation, self.hosts)

    def _hand_out_controls(self) -> None:
        """From now on, the nodes' and interfaces' methods change the emulation."""
        for satellite in range(len(self.switches)):
            switch = self[switch_name(satellite)]
            switch.controls, switch.satellite = self._controls, satellite
            switch.database = self._emulation.databases[satellite]
            for port, interface in switch.intfs.items():
                interface.controls = self._controls
                interface.outgoing = OneWayLink("isl", link_id(satellite, port))
        for terminal, name in self.topo.host_names.items():
            link = self[name].intf().link
            link.intf1.controls = link.intf2.controls = self._controls
            link.intf1.outgoing = OneWayLink("up", terminal)
            link.intf2.outgoing = OneWayLink("down", terminal)

    def _only_while_building(self, what: str) -> None:
        if self.built:
            unavailable(f"adding a {what}", "the scenario says what there is")

    def addHost(self, *args: Any, **params: Any) -> Any:
        self._only_while_building("host")
        return super().addHost(*args, **params)

    def addSwitch(self, *args: Any, **params: Any) -> Any:
        self._only_while_building("switch")
        return super().addSwitch(*args, **params)

    def addLink(self, *args: Any, **params: Any) -> Any:
        self._only_while_building("link")
        return super().addLink(*args, **params)

    def addController(self, *args: Any, **params: Any) -> NoReturn:
        unavailable("adding a controller", "give an app, or the option `controller`")

    def delNode(self, *args: Any, **params: Any) -> NoReturn:
        unavailable("deleting a node", "use a switch's stop(), or configLinkStatus() for a host")

    def startTerms(self) -> NoReturn:
        unavailable("xterm", "in another terminal, use: miniorbit exec RUN HOST")

    def interact(self) -> NoReturn:
        unavailable("interact()", "use the option `cli`, or Mininet's CLI(net)")

    def start(self) -> None:
        """Does nothing, because the emulation has already started the network."""

    def stop(self) -> None:
        """Closes the hosts' pseudo-terminals. Closing the sandbox removes everything else."""
        for host in self.hosts:
            if host.shell:
                host.inToNode.pop(host.master, None)
                host.outToNode.pop(host.master, None)
                host.waitExited = False
                host.cleanup()

    @classmethod
    def init(cls) -> None:
        """Does nothing, because Mininet's version would change the machine's sysctls."""


@contextmanager
def _without_mininets_sysctls() -> Iterator[None]:
    """Mininet's constructor calls Mininet's own `init`, not a subclass's, unless it has run."""
    has_run, Mininet.inited = Mininet.inited, True
    try:
        yield
    finally:
        Mininet.inited = has_run


def _iperf_arguments(
    fmt: str | None = None, seconds: float = 5, port: int = int(IPERF_PORT)
) -> tuple[str, float, int]:
    return fmt or "m", seconds, port


def _satellite(name: int | str) -> int:
    if not (number := str(name).removeprefix("sat")).isdecimal():
        raise InputError(f"'{name}' is no satellite; expected a name like sat17")
    return int(number)
