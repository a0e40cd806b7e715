"""The constellation as a Mininet topology."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mininet.topo import Topo

from miniorbit.ground import addresses
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import FORE, GROUND, OPPOSITE, RIGHT
from miniorbit.world import World
from miniorbit.world.hosts import _interactive_computers, default_hosts
from miniorbit.world.motion import Motion

from ._names import switch_name as switch_name

RESERVED = re.compile(r"(sat|c|site)\d+|medium|.{31,}|")


def port_name(satellite: int, port: int) -> str:
    """The interface name of a satellite's port."""
    return f"{switch_name(satellite)}-eth{port}"


def medium_interface(terminal: int) -> str:
    """The shaper's end of the veth pair that leads to this terminal's host."""
    return f"medium{terminal}"


def host_names(world: World, terminals: Iterable[int]) -> dict[int, str]:
    """Chooses a unique Mininet host name for each terminal.

    Names have only lower-case letters and digits, since Mininet hands them to a shell.
    """
    names: dict[int, str] = {}
    computers = {world.terminals.names[n] for n in world.terminals._computers.tolist()}
    for terminal in terminals:
        plain = unicodedata.normalize("NFKD", world.terminals.names[terminal]).casefold()
        name = re.sub("[^a-z0-9]", "", plain)
        unfit = RESERVED.fullmatch(name) or name in names.values()
        unfit = unfit or (name in computers and not world.terminals._is_computer[terminal])
        names[terminal] = f"site{terminal}" if unfit else name
    return names


class ConstellationTopo(Topo):  # type: ignore[misc]
    """A switch per satellite and a host per site and computer on board, linked as at time 0.

    Switch `satN` has datapath id N + 1. Links carry TCLink's parameters, and `up` says whether
    a link is on. Hosts are attached to their serving satellites, from port 5 upwards.
    """

    def build(
        self, scenario: World | Scenario | str | Path, hosts: Iterable[int] | None = None
    ) -> None:
        world = scenario if isinstance(scenario, World) else World(load_scenario(scenario))
        if hosts is None:
            hosts = sorted({*default_hosts(world), *_interactive_computers(world)})
        self.host_names = host_names(world, hosts)
        motion = Motion(world)
        motion.advance()
        for satellite in range(world.constellation.size):
            self.addSwitch(switch_name(satellite), dpid=f"{satellite + 1:016x}")
        for satellite, wiring in enumerate(world.constellation.wiring):
            for other, port in wiring.items():
                if port in (FORE, RIGHT):
                    self.addLink(
                        switch_name(satellite),
                        switch_name(other),
                        port,
                        OPPOSITE[port],
                        up=bool(motion.link_up[satellite, port - 1]),
                        **_shaping(world.rates.isl_bps, motion.link_delay_ms[satellite, port - 1]),
                    )
        next_port: dict[int, int] = {}
        for terminal, name in self.host_names.items():
            self.addHost(
                name,
                ip=f"{addresses.ip(terminal)}/{addresses.IP_PREFIX_BITS}",
                mac=addresses.mac(world.terminals.addresses[terminal]),
            )
            satellite = int(motion.beams.satellite[terminal, 0])
            if satellite != NOBODY:
                shaping = _shaping(world.rates.downlink_bps, motion.beam_delay_ms[terminal, 0])
                port = next_port[satellite] = next_port.get(satellite, GROUND - 1) + 1
                self.addLink(
                    name,
                    switch_name(satellite),
                    0,
                    port,
                    intfName1=f"h{terminal}-eth0",
                    **({} if world.terminals._is_computer[terminal] else shaping),
                )


def _shaping(bps: float, delay_ms: float) -> dict[str, Any]:
    return {"bw": bps / 1e6, "delay": f"{delay_ms:.3f}ms"}
