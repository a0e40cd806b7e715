"""The back end with OVS's kernel datapath, a veth pair for each ISL, and tc.

What leaves a port takes two steps. It is first turned aside through an ifb device, whose tbf is the
link's rate and finite buffer. Back on its veth, netem adds the transmission time and the delay.
netem alone has no true buffer, as its limit counts packets in flight. tbf alone lets a packet go
at the start of its transmission, which would take that time off every hop.
"""

import json
import subprocess

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.errors import RunError, caution
from miniorbit.measurements import LinkCounts, PathChange
from miniorbit.space.ports import FORE, GROUND, ISL_PORTS, OPPOSITE, RIGHT, link_id
from miniorbit.world.motion import Motion
from miniorbit.world.shaping import OneWayLink, Shape, queue_of

from ..engine.layout import TRAILER_BYTES
from ..engine.tables import TOS_OF_CLASS
from ..topo import port_name, switch_name
from .backend import Backend
from .ovs import Bridge, Instance, Port
from .rule_log import paths_by_rules
from .trunk import MTU, SWITCH_END, TRUNK_PORT, Fabric

OVERHEAD_BYTES = -(14 + TRAILER_BYTES)  # rates count layer 3 bytes; a label is not in the frame yet
SIZE_TABLE = f"stab overhead {OVERHEAD_BYTES}"
DOWN = "loss 100%"
BURST_PACKETS = 2  # with less, every late timer would lower the rate


class KernelBackend(Backend):
    """Switches in OVS's kernel datapath, and shapes the inter-satellite links with tc."""

    name = "kernel"
    stamps_paths = False

    def wire(self) -> list[Instance]:
        constellation = self.world.constellation
        self.fabrics = [fabric := Fabric(0, "system", Port(SWITCH_END, TRUNK_PORT))]
        self._wired = [
            (s, port) for s, ports in enumerate(constellation.wiring) for port in ports.values()
        ]
        self._set: dict[tuple[int, int], str] = {}
        self._shapes: dict[tuple[int, int], Shape] = {}
        self._lossy: list[tuple[int, int]] = []
        self._lost_at_random = 0  # plus the present drop counts of the links in `_lossy`
        devices, bridges = [], []
        for satellite, wiring in enumerate(constellation.wiring):
            for other, port in wiring.items():
                if port in (FORE, RIGHT):
                    near, far = port_name(satellite, port), port_name(other, OPPOSITE[port])
                    devices.append(f"link add {near} mtu {MTU} type veth peer name {far} mtu {MTU}")
            ports = [
                Port(port_name(satellite, port), port, keeps_qdisc=True)
                for port in ISL_PORTS
                if port in wiring.values()
            ]
            ports.append(fabric.attach(port_name(satellite, GROUND), link_id(satellite, GROUND)))
            bridges.append(
                Bridge(switch_name(satellite), f"{satellite + 1:016x}", "system", ports, satellite)
            )
        for link in self._wired:
            devices += [f"link add {_queue(*link)} up type ifb", f"link set {port_name(*link)} up"]
        self.sandbox.run(["ip", "-batch", "-"], "\n".join(devices))
        return [Instance(0, [*bridges, fabric.bridge], fabric.cabling)]

    def switches_started(self, instances: list[Instance]) -> None:
        super().switches_started(instances)
        pipe = subprocess.PIPE
        self._tc = self.sandbox.daemon(
            "tc", ["stdbuf", "-oL", "tc", "-batch", "-"], stdin=pipe, stdout=pipe
        )
        self._batch([command for link in self._wired for command in self._shaping(*link)])

    def update(self, motion: Motion) -> None:
        """Sets netem's delay on every link that has changed.

        With a rate, netem sends no packet before the packet ahead of it, so a falling delay
        reorders nothing. A link that is down drops and counts every packet.
        """
        super().update(motion)
        delay_us = np.rint(motion.link_delay_ms * 1000 * self.engine.slowdown).tolist()
        up, states, commands = motion.link_up.tolist(), {}, []
        for link in self._wired:
            satellite, port = link
            shape = motion.shapes.current.get(OneWayLink("isl", link_id(*link)), Shape())
            if self._shapes.get(link, Shape()) != shape:
                self._shapes[link] = shape
                self._set.pop(link, None)
                commands += self._buffers("change", *link)
            states[link] = f"delay {delay_us[satellite][port - 1]:.0f}us"
            states[link] += f" loss {100 * shape.loss:.7f}%" if shape.loss else ""
            states[link] = states[link] if up[satellite][port - 1] else DOWN
            if self._set.get(link) != states[link]:
                self._set[link] = states[link]
                commands.append(self._netem("change", *link, states[link]))
        self._count_random_loss(
            [link for link, state in states.items() if state != DOWN and "loss" in state]
        )
        self._batch(commands)

    def _count_random_loss(self, lossy: list[tuple[int, int]]) -> None:
        """netem has one counter for random loss and for a link that is down. So the counter is read
        whenever the set of links that are up and lossy is about to change."""
        if lossy != self._lossy:
            drops = self._statistics()[1]["drops"]
            self._lost_at_random += _sum_of(drops, self._lossy) - _sum_of(drops, lossy)
            self._lossy = lossy

    def link_counts(self) -> LinkCounts:
        counts, (buffers, wires) = super().link_counts(), self._statistics()
        counts.packets[:, : GROUND - 1] = wires["packets"]
        counts.bytes[:, : GROUND - 1] = wires["bytes"]
        counts.drops[:, : GROUND - 1] = buffers["drops"]
        # The control proxy cannot ask tc, so the ports' statistics show the drops as of now.
        self.engine.tables._ports["other_drops"][:, : GROUND - 1] = (
            buffers["drops"] + wires["drops"]
        )
        return counts

    def totals(self) -> dict[str, int]:
        totals, (buffers, wires) = super().totals(), self._statistics()
        totals["isl_buffer"] += int(buffers["drops"].sum())
        lost_at_random = self._lost_at_random + _sum_of(wires["drops"], self._lossy)
        totals["random_loss"] += lost_at_random
        totals["link_down"] += int(wires["drops"].sum()) - lost_at_random
        totals["hops"] += int(wires["packets"].sum())
        totals["held"] += int(buffers["qlen"].sum() + wires["qlen"].sum())
        return totals

    def paths(self) -> list[PathChange]:
        if self.world.scenario.relays:
            caution("the kernel back end records no paths where gateways relay")
            return []
        return paths_by_rules(
            self.world.constellation,
            self.sandbox.logs,
            self.engine.paths(),
            self.world.terminals.addresses,
        )

    def _rate_and_buffer(self, satellite: int, port: int) -> tuple[int, int]:
        shape = self._shapes.get((satellite, port), Shape())
        link = OneWayLink("isl", link_id(satellite, port))
        bps, buffer_bytes = queue_of(link, shape, self.world.rates)
        return max(8, round(bps / self.engine.slowdown)), buffer_bytes

    def _netem(self, verb: str, satellite: int, port: int, state: str) -> str:
        # netem's own overhead would make the length of a short frame with no trailer negative.
        # A size table never goes below one byte.
        return (
            f"qdisc {verb} dev {port_name(satellite, port)} root handle 1: {SIZE_TABLE} "
            f"netem limit 1000000 rate {self._rate_and_buffer(satellite, port)[0]}bit {state}"
        )

    def _buffers(self, verb: str, satellite: int, port: int) -> list[str]:
        """The commands that add or change a link's token bucket and its buffers."""
        packet_bytes, queue = self.world.rates.packet_bytes, _queue(satellite, port)
        bps, buffer_bytes = self._rate_and_buffer(satellite, port)
        burst = BURST_PACKETS * max(packet_bytes, 1500)
        limit = max(buffer_bytes + packet_bytes - burst, 1500)
        commands = [
            f"qdisc {verb} dev {queue} root handle 1: {SIZE_TABLE} "
            f"tbf rate {bps}bit burst {burst} limit {limit}"
        ]
        if self.world.scenario.links.priority_queues:
            if verb == "add":
                commands.append(
                    f"qdisc add dev {queue} parent 1:1 handle 2: prio priomap {'2 ' * 16}"
                )
            for band in range(1, len(TOS_OF_CLASS) + 1):
                commands.append(f"qdisc {verb} dev {queue} parent 2:{band} bfifo limit {limit}")
        return commands

    def _shaping(self, satellite: int, port: int) -> list[str]:
        wire, queue = port_name(satellite, port), _queue(satellite, port)
        commands = [
            *self._buffers("add", satellite, port),
            self._netem("add", satellite, port, DOWN),
            f"qdisc add dev {wire} clsact",
            f"filter add dev {wire} egress matchall action mirred egress redirect dev {queue}",
        ]
        if self.world.scenario.links.priority_queues:
            for band, tos in enumerate(TOS_OF_CLASS, 1):
                match = f"u32 match ip dsfield {tos:#x} 0xfc flowid 2:{band}"
                commands.append(f"filter add dev {queue} parent 2: protocol all prio 1 {match}")
        return commands

    def _batch(self, commands: list[str]) -> None:
        """Runs tc commands and waits for them, by adding a last command that prints a line."""
        assert self._tc.stdin is not None
        assert self._tc.stdout is not None
        try:
            self._tc.stdin.write("\n".join([*commands, "qdisc show dev lo\n"]).encode())
            self._tc.stdin.flush()
            answered = self._tc.stdout.readline()
        except OSError:
            answered = b""
        if not answered:
            raise RunError(f"tc failed: {(self.sandbox.logs / 'tc.log').read_text().strip()}")

    def _statistics(self) -> tuple[dict[str, Ints], dict[str, Ints]]:
        """The counters of the buffers (tbf) and of the wires (netem), with a row per satellite."""
        shown = json.loads(self.sandbox.run(["tc", "-statistics", "-json", "qdisc", "show"]))
        roots = {qdisc["dev"]: qdisc for qdisc in shown if qdisc.get("root")}
        figures, shape = (
            ("packets", "bytes", "drops", "qlen"),
            self.world.constellation.neighbours.shape,
        )
        buffers, wires = (
            {figure: np.zeros(shape, np.int64) for figure in figures} for _ in range(2)
        )
        for satellite, port in self._wired:
            for table, device in ((buffers, _queue), (wires, port_name)):
                for figure in figures:
                    table[figure][satellite, port - 1] = roots[device(satellite, port)][figure]
        return buffers, wires


def _queue(satellite: int, port: int) -> str:
    return f"{switch_name(satellite)}-buf{port}"


def _sum_of(counters: Ints, links: list[tuple[int, int]]) -> int:
    return sum(counters.item(satellite, port - 1) for satellite, port in links)
