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
from miniorbit.errors import RunError
from miniorbit.measurements import LinkCounts, PathChange
from miniorbit.space.ports import FORE, GROUND, ISL_PORTS, OPPOSITE, RIGHT, link_id
from miniorbit.world.motion import Motion

from ..engine.layout import TRAILER_BYTES
from ..engine.tables import TOS_OF_CLASS
from ..topo import port_name, switch_name
from .backend import Backend
from .ovs import Bridge, Instance, Port
from .rule_log import paths_by_rules
from .trunk import MTU, SWITCH_END, TRUNK_PORT, Fabric

OVERHEAD_BYTES = -(14 + TRAILER_BYTES)  # rates count layer 3 bytes; a label is not in the frame yet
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
        up, commands = motion.link_up.tolist(), []
        for satellite, port in self._wired:
            state = (
                f"delay {delay_us[satellite][port - 1]:.0f}us"
                if up[satellite][port - 1]
                else "loss 100%"
            )
            if self._set.get((satellite, port)) != state:
                self._set[satellite, port] = state
                commands.append(self._netem("change", satellite, port, state))
        self._batch(commands)

    def link_counts(self) -> LinkCounts:
        counts, (buffers, wires) = super().link_counts(), self._statistics()
        counts.packets[:, : GROUND - 1] = wires["packets"]
        counts.bytes[:, : GROUND - 1] = wires["bytes"] + OVERHEAD_BYTES * wires["packets"]
        counts.drops[:, : GROUND - 1] = buffers["drops"]
        return counts

    def totals(self) -> dict[str, int]:
        totals, (buffers, wires) = super().totals(), self._statistics()
        totals["isl_buffer"] += int(buffers["drops"].sum())
        totals["link_down"] += int(wires["drops"].sum())
        totals["hops"] += int(wires["packets"].sum())
        totals["held"] += int(buffers["qlen"].sum() + wires["qlen"].sum())
        return totals

    def paths(self) -> list[PathChange]:
        return paths_by_rules(
            self.world.constellation,
            self.sandbox.logs,
            self.engine.paths(),
            self.world.terminals.addresses,
        )

    @property
    def _bps(self) -> int:
        return max(8, round(self.world.rates.isl_bps / self.engine.slowdown))

    def _netem(self, verb: str, satellite: int, port: int, state: str) -> str:
        return (
            f"qdisc {verb} dev {port_name(satellite, port)} root handle 1: "
            f"netem limit 1000000 rate {self._bps}bit {OVERHEAD_BYTES} {state}"
        )

    def _shaping(self, satellite: int, port: int) -> list[str]:
        rates, wire, queue = self.world.rates, port_name(satellite, port), _queue(satellite, port)
        burst = BURST_PACKETS * max(rates.packet_bytes, 1500)
        limit = max(rates.buffer_bytes + rates.packet_bytes - burst, 1500)
        commands = [
            f"qdisc add dev {queue} root handle 1: stab overhead {OVERHEAD_BYTES} "
            f"tbf rate {self._bps}bit burst {burst} limit {limit}",
            self._netem("add", satellite, port, "loss 100%"),
            f"qdisc add dev {wire} clsact",
            f"filter add dev {wire} egress matchall action mirred egress redirect dev {queue}",
        ]
        if self.world.scenario.links.priority_queues:
            commands.append(f"qdisc add dev {queue} parent 1:1 handle 2: prio priomap {'2 ' * 16}")
            for band, tos in enumerate(TOS_OF_CLASS, 1):
                commands.append(f"qdisc add dev {queue} parent 2:{band} bfifo limit {limit}")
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
