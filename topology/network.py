"""The Mininet network of a run."""

import json
import subprocess
import time
from typing import Any

from mininet.log import output
from mininet.net import Mininet

from miniorbit.errors import InputError, RunError, suggest

from .nodes import GroundHost, ManagedIntf, ManagedLink, SatelliteSwitch, ShellLessNode
from .parts import EmulationParts
from .sandbox.namespaces import RUN_DIR
from .topo import medium_interface

IPERF_PORT = "5001"
MOST_IN_ARP = 200  # with more hosts than this, their ARP caches start empty
HOST_SETUP = (
    "[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; "
    "ethtool -K {interface} tx off >/dev/null && "  # nothing on the way completes checksums
    "ip address add {ip} dev {interface} && ip link set {interface} up && ip link set lo up"
)


class ConstellationNet(Mininet):  # type: ignore[misc]
    """The Mininet network of a constellation, as a script or the prompt sees it.

    Hosts are not wired to one satellite but to the "medium": the link engine, which carries their
    frames to whichever satellite serves them.
    """

    def __init__(self, emulation: EmulationParts) -> None:
        self._emulation, topo = emulation, emulation.topo
        self.sandbox = sandbox = emulation.sandbox
        self.medium = ShellLessNode("medium", sandbox, inNamespace=False)
        self.medium_interfaces = {number: medium_interface(number) for number in topo.host_names}
        super().__init__(
            topo,
            switch=SatelliteSwitch,
            host=GroundHost,
            controller=None,
            link=ManagedLink,
            intf=ManagedIntf,
        )

    def now(self) -> float:
        """The current time, in scenario seconds."""
        return self._emulation.clock.now()

    def orbit_time(self) -> float:
        """The scenario time that the orbits have reached: `now`, less the time spent paused."""
        return self._emulation.orbits.time_s

    def pause(self) -> None:
        """Stops the orbits. The clock and the traffic go on."""
        self._emulation.orbits.pause()

    def resume(self) -> None:
        """Lets the orbits go on from where they were paused."""
        self._emulation.orbits.resume()

    def cut(self, near: int | str, far: int | str) -> None:
        """Fails the link between two satellites, each given by number or by switch name."""
        self._emulation.orbits.cut_or_restore(_satellite(near), _satellite(far), cut=True)

    def restore(self, near: int | str, far: int | str) -> None:
        """Brings back a link that `cut` failed."""
        self._emulation.orbits.cut_or_restore(_satellite(near), _satellite(far), cut=False)

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:
        (self.cut if status == "down" else self.restore)(src, dst)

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
        self, hosts: Any = None, l4Type: str = "TCP", udpBw: str = "10M", seconds: int = 5, **_: Any
    ) -> list[str]:
        """Measures throughput with iperf3. Returns the receiver's rate, then the sender's."""
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        listener = server.popen(
            ["iperf3", "-s1", "--forceflush", "-p", IPERF_PORT], stdout=subprocess.PIPE
        )
        try:
            listener.stdout.readline()
            time.sleep(0.05)
            udp = ["-u", "-b", udpBw] if l4Type == "UDP" else []
            command = [
                "iperf3",
                "-J",
                "-c",
                server.IP(),
                "-p",
                IPERF_PORT,
                "-t",
                str(seconds),
                *udp,
            ]
            sender = client.popen([*command, "--connect-timeout", "20000"])
            try:
                report = json.loads(sender.communicate()[0])
            finally:
                sender.kill()
        finally:
            listener.kill()
            listener.communicate()
        if "error" in report:
            raise InputError(f"iperf3: {report['error']}")
        sums = (
            report["end"].get(f"sum_{end}") or report["end"]["sum"] for end in ("received", "sent")
        )
        result = [f"{part['bits_per_second'] / 1e6:.2f} Mbits/sec" for part in sums]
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
            host = self.addHost(name, sandbox=self.sandbox, **topo.nodeInfo(name))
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
        for host in self.hosts:
            interface = host.defaultIntf()
            interface.ip, interface.prefixLen = host.params["ip"].split("/")
            setup = HOST_SETUP.format(interface=interface.name, ip=host.params["ip"])
            host.sendCmd(setup + self._fill_arp_cache(host))
        for host in self.hosts:
            if complaint := host.waitOutput().strip():
                raise RunError(f"cannot set up host {host.name}: {complaint}")

    def _fill_arp_cache(self, host: Any) -> str:
        """Returns the part of a host's set-up command that fills its ARP cache, if any.

        With ARP, a first packet would wait for a controller once more at each end than it does in
        the simulator. An ordinary Ryu app handles ARP itself, so its hosts get no entries.
        """
        if not self._emulation.control_plane.runs_only_a_policy or len(self.hosts) > MOST_IN_ARP:
            return ""
        entries = (
            f"neighbour replace {other.params['ip'].partition('/')[0]} "
            f"lladdr {other.params['mac']} dev {host.defaultIntf().name} nud permanent\n"
            for other in self.hosts
            if other is not host
        )
        file = RUN_DIR / f"{host.defaultIntf().name}.arp"
        self.sandbox.path(file).write_text("".join(entries))
        return f" && ip -batch {file}"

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


def _satellite(name: int | str) -> int:
    if not (number := str(name).removeprefix("sat")).isdecimal():
        raise InputError(f"'{name}' is no satellite; expected a name like sat17")
    return int(number)
