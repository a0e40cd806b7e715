"""Sets up the hosts' network stacks: addresses, ARP caches and TCP."""

import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from miniorbit.errors import RunError
from miniorbit.scenario.load import complaint
from miniorbit.world import World
from miniorbit.world._queues import Queues
from miniorbit.world._tcp import socket_buffer_bytes

from ._routers.plane import RouterPlane
from .nodes import GroundHost
from .parts import EmulationParts
from .sandbox.namespaces import RUN_DIR

MOST_IN_ARP = 200  # with more hosts than this, their ARP caches start empty
HOST_SETUP = (
    "[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; "
    "ethtool -K {interface} tx-udp-segmentation off tx-sctp-segmentation off "
    "tx-tcp6-segmentation off >/dev/null 2>&1; "
    "ip address add {ip} dev {interface} && ip link set {interface} up && ip link set lo up"
)
# A network namespace may make only an "allowed" algorithm its default. A route may name any.
TCP_SETUP = (
    "cd /proc/sys/net/ipv4 && echo 1 >tcp_no_metrics_save && echo 4096 131072 {bytes} >tcp_rmem && "
    "echo 4096 16384 {bytes} >tcp_wmem && {{ echo {algorithm} >tcp_congestion_control || "
    "ip route change 10.0.0.0/8 dev {interface} congctl {algorithm}; }} 2>/dev/null"
)


def check_congestion_control(world: World) -> None:
    """Raises InputError if this kernel lacks an algorithm that the scenario names.

    Asking for one as root makes the kernel load its module.
    """
    traffic = world.scenario.traffic
    named: dict[tuple[str | int, ...], str | None] = {(): traffic.congestion_control}
    named |= {("flows", n): flow.congestion_control for n, flow in enumerate(traffic.flows)}
    for key, algorithm in named.items():
        try:
            with socket.socket() as probe:
                if algorithm:
                    probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        except OSError:
            known = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
            cause = f"this kernel has no '{algorithm}'; it has loaded {', '.join(known)}"
            raise complaint(
                world.scenario, ("traffic", *key, "congestion_control"), cause
            ) from None


def tcp_buffer_bytes(world: World) -> int:
    """The most that a host's TCP socket may buffer, so that the window never limits a flow."""
    return socket_buffer_bytes(world)


def set_up_hosts(emulation: EmulationParts, hosts: Sequence[Any]) -> None:
    """Configures all the Mininet hosts at once. Raises RunError if one complains."""
    world = emulation.world
    tcp = {"bytes": tcp_buffer_bytes(world), "algorithm": world.scenario.traffic.congestion_control}
    terminal_of = {name: terminal for terminal, name in emulation.topo.host_names.items()}
    targets = {target.casefold() for target in emulation.options.capture}
    captured = {
        name
        for name, n in terminal_of.items()
        if targets & {name, world.terminals.names[n].casefold()}
    }
    uses_ecn = Queues(world).uses_ecn
    on_the_ground = [h for h in hosts if not world.terminals._is_computer[terminal_of[h.name]]]
    is_quiet = emulation.control_plane.runs_only_a_policy and len(on_the_ground) <= MOST_IN_ARP
    for host in hosts:
        interface = host.defaultIntf()
        interface.ip, interface.prefixLen = host.params["ip"].split("/")
        steps = [
            HOST_SETUP.format(interface=interface.name, ip=host.params["ip"]),
            f"({TCP_SETUP.format(interface=interface.name, **tcp)})",
        ]
        if uses_ecn:
            steps.append(GroundHost._ASK_FOR_ECN)
        if host.name in captured:  # a capture should show the frames that the links carry
            steps.append(f"ethtool -K {interface.name} tx off >/dev/null")
        else:
            emulation.engine.tables.terminals["offloads"][terminal_of[host.name]] = True
        # Gateways, fibre and routers pass no broadcast on.
        if world.scenario.relays or isinstance(emulation.control_plane, RouterPlane):
            steps.append(_fill_arp_cache(host, hosts))
        elif is_quiet:  # where computers on board are many, they must ask for each other
            knows_all = len(hosts) <= MOST_IN_ARP or host in on_the_ground
            steps.append(_fill_arp_cache(host, hosts if knows_all else on_the_ground))
        host.sendCmd(" && ".join(steps) + " || echo failed")
    for host in hosts:
        if said := host.waitOutput().strip():
            raise RunError(f"cannot set up host {host.name}: {said}")


def _fill_arp_cache(host: Any, hosts: Sequence[Any]) -> str:
    """Returns the command that fills a host's ARP cache.

    With ARP, a first packet would wait for a controller once more at each end than it does in the
    simulator. An ordinary Ryu app handles ARP itself, so its hosts get no entries.
    """
    entries = (
        f"neighbour replace {other.params['ip'].partition('/')[0]} "
        f"lladdr {other.params['mac']} dev {host.defaultIntf().name} nud permanent\n"
        for other in hosts
        if other is not host
    )
    file = RUN_DIR / f"{host.defaultIntf().name}.arp"
    host.sandbox.path(file).write_text("".join(entries))
    return f"ip -batch {file}"
