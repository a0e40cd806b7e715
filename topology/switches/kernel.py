"""The back end with OVS's kernel datapath, a veth pair for each ISL, and tc.

What leaves a port takes two steps. It is first turned aside through an ifb device, whose tbf is the
link's rate and finite buffer. Back on its veth, netem adds the transmission time and the delay.
netem alone has no true buffer, as its limit counts packets in flight. tbf alone lets a packet go
at the start of its transmission, which would take that time off every hop. A managed queue
lies below the tbf: see _qdiscs.py.
"""

import json
import subprocess
from typing import NamedTuple

import numpy as np

from miniorbit._queue_log import QueueCounts
from miniorbit.arrays import Ints
from miniorbit.errors import RunError, caution
from miniorbit.measurements import LinkCounts, PathChange
from miniorbit.routing import Policy
from miniorbit.space.ports import FORE, GROUND, ISL_PORTS, OPPOSITE, PORTS, RIGHT, link_id
from miniorbit.world._queues import DROPTAIL, RED, Queues
from miniorbit.world.motion import Motion
from miniorbit.world.shaping import OneWayLink, Shape, queue_of

from ..engine.layout import TRAILER_BYTES
from ..engine.tables import TOS_OF_CLASS
from ..topo import port_name, switch_name
from . import _qdiscs
from .backend import Backend
from .ovs import Bridge, Instance, Port
from .rule_log import paths_by_rules
from .trunk import MTU, SWITCH_END, TRUNK_PORT, Fabric

OVERHEAD_BYTES = -(14 + TRAILER_BYTES)  # rates count layer 3 bytes; a label is not in the frame yet
SIZE_TABLE = f"stab overhead {OVERHEAD_BYTES}"
DOWN = "loss 100%"
BURST_PACKETS = 2  # with less, every late timer would lower the rate


class _Managed(NamedTuple):
    """The qdiscs that hold the packets of a link whose queue is, or has been, managed."""

    handle: int
    """That of the first priority. The others' follow it."""
    kind: int
    flows: int
    options: str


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
        self._one_way_links = {link: OneWayLink("isl", link_id(*link)) for link in self._wired}
        self._set: dict[tuple[int, int], str] = {}
        self._shapes: dict[tuple[int, int], Shape] = {}
        self._lossy: list[tuple[int, int]] = []
        self._lost_at_random = 0  # plus the present drop counts of the links in `_lossy`
        self._queues = Queues(self.world)
        self._managed: dict[tuple[int, int], _Managed] = {}
        # By port: the early drops and the marks of qdiscs that are gone, and the estimated waits.
        self._former_signals = np.zeros((*constellation.neighbours.shape, 2), np.int64)
        self._waited_ns, self._packets_at_sample = np.zeros((2, *constellation.neighbours.shape))
        self._last_shown: tuple[dict[str, Ints], dict[str, Ints]] | None = None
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

    def _warn_of_hidden_flows(self, policy: type[Policy] | None) -> None:
        links, changes = self.world.scenario.links, self.world.scenario.link_changes
        chosen = [(links.isl_queue or links.queue, links.ecn)]
        chosen += [(c.queue, c.ecn or links.ecn) for c in changes if c.link and c.queue]
        reads_ip = any(name == "fq_codel" or (ecn and name != "droptail") for name, ecn in chosen)
        if reads_ip and policy and policy._writes_paths_into_packets:
            caution(
                "Linux's qdiscs do not look behind the header with a packet's path, so between "
                "satellites they see one flow and mark nothing; use --backend userspace"
            )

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
        shapes, unshaped = motion.shapes.current, Shape()
        for link, one_way in self._one_way_links.items():
            satellite, port = link
            shape, before = shapes.get(one_way, unshaped), self._shapes.get(link, unshaped)
            if shape is not before and (before, before._queue) != (shape, shape._queue):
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

    def _queue_counts(self) -> QueueCounts:
        """Uses what tc showed last, as each sample begins with `link_counts`.

        tc does not time packets. So each packet since the last call is taken to have waited for as
        long as the present backlog takes to send.
        """
        counts, (buffers, wires) = super()._queue_counts(), self._last_shown or self._statistics()
        rates_bps = np.ones(self._waited_ns.shape)
        for satellite, port in self._wired:
            rates_bps[satellite, port - 1] = self._rate_and_buffer(satellite, port)[0]
        wait_ns = 8e9 * buffers["backlog"] / rates_bps
        self._waited_ns += wait_ns * (wires["packets"] - self._packets_at_sample)
        self._packets_at_sample[:] = wires["packets"]
        of_tc = [wires["packets"], self._waited_ns]
        of_tc += [buffers[figure] for figure in ("drops", "aqm_drops", "marks")]
        totals = np.array(counts[:-1])
        ports = np.arange(self._queues.first_uplink).reshape(-1, PORTS)
        totals[:, ports[:, : GROUND - 1]] = of_tc
        return QueueCounts._make([*totals, counts.longest_wait_ns])

    def totals(self) -> dict[str, int]:
        totals, (buffers, wires) = super().totals(), self._statistics()
        totals["aqm"] += int(buffers["aqm_drops"].sum())
        totals["isl_buffer"] += int(buffers["drops"].sum() - buffers["aqm_drops"].sum())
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
            parents = [f"2:{band}" for band in range(1, len(TOS_OF_CLASS) + 1)]
            plain = [f"qdisc {verb} dev {queue} parent {p} bfifo limit {limit}" for p in parents]
        else:
            parents, plain = ["1:1"], []  # the tbf brings a buffer of its own
        managed = self._managed_queues((satellite, port), parents, bps, limit)
        return commands + (plain if managed is None else managed)

    def _managed_queues(
        self, link: tuple[int, int], parents: list[str], bps: int, limit: int
    ) -> list[str] | None:
        """The commands for a link's discipline, or None if it has always been drop-tail."""
        shape, before = self._shapes.get(link, Shape()), self._managed.get(link)
        queue = self._queues.of(OneWayLink("isl", link_id(*link)), shape)
        if queue.kind == DROPTAIL and not before:
            return None
        options = _qdiscs.options(queue, limit, self.world.rates.packet_bytes, self.engine.slowdown)
        now = _Managed(before.handle if before else 0, queue.kind, queue.flows, options)
        if now == before:
            return []
        verb = "change"
        if not before or (now.kind, now.flows) != (before.kind, before.flows) or now.kind == RED:
            if before:  # the counters go with the old qdiscs
                buffers, place = self._statistics()[0], (link[0], link[1] - 1)
                self._former_signals[place] = buffers["aqm_drops"][place], buffers["marks"][place]
            # Only under another handle does "replace" make a new qdisc.
            verb, now = "replace", now._replace(handle=0x20 if now.handle == 0x10 else 0x10)
            options += _qdiscs.first_options(queue, bps)
        self._managed[link] = now
        commands, start = [], f"qdisc {verb} dev {_queue(*link)}"
        for handle, parent in enumerate(parents, now.handle):
            if queue.kind == RED:
                commands.append(f"{start} parent {parent} handle {handle:x}: {_qdiscs.ABOVE_RED}")
                parent, handle = f"{handle:x}:1", handle + len(parents)
            commands.append(f"{start} parent {parent} handle {handle:x}: {options}")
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
            ("packets", "bytes", "drops", "qlen", "backlog"),
            self.world.constellation.neighbours.shape,
        )
        buffers, wires = (
            {figure: np.zeros(shape, np.int64) for figure in figures} for _ in range(2)
        )
        for satellite, port in self._wired:
            for table, device in ((buffers, _queue), (wires, port_name)):
                for figure in figures:
                    table[figure][satellite, port - 1] = roots[device(satellite, port)][figure]
        signals = self._former_signals.copy()
        places = {_queue(*link): (link[0], link[1] - 1) for link in self._managed}
        for qdisc in shown:
            if qdisc["dev"] in places:
                signals[places[qdisc["dev"]]] += _qdiscs.early_drops_and_marks(qdisc)
        buffers["aqm_drops"], buffers["marks"] = signals[..., 0], signals[..., 1]
        self._last_shown = buffers, wires
        return buffers, wires


def _queue(satellite: int, port: int) -> str:
    return f"{switch_name(satellite)}-buf{port}"


def _sum_of(counters: Ints, links: list[tuple[int, int]]) -> int:
    return sum(counters.item(satellite, port - 1) for satellite, port in links)
