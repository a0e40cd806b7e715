"""Starts the shaper, keeps its links in step with the orbits, and reads its counters."""

import itertools
import math
import mmap
import os
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.errors import RunError
from miniorbit.ground.addresses import address
from miniorbit.ground.areas import AREAS
from miniorbit.ipc.clock import Clock
from miniorbit.measurements import LATENCY_BIN_MS, PathChange, PathLog
from miniorbit.space.constellation import EARTH_RADIUS_KM, LIGHT_KM_PER_MS, NOBODY
from miniorbit.space.ports import GROUND, PORTS
from miniorbit.traffic.sessions import source_ports
from miniorbit.world import World
from miniorbit.world._queues import DROPTAIL, Discipline, Queues
from miniorbit.world.legs import FIBRE_UNIT_NS
from miniorbit.world.motion import Motion
from miniorbit.world.shaping import HOST_DIRECTIONS, OneWayLink, Shape, own_links

from ..sandbox.machine import engine_library
from ..sandbox.namespaces import Sandbox
from .layout import RING_BYTES, constant
from .tables import TOS_OF_CLASS, Tables

NAPS_PER_WINDOW, LONGEST_NAP_NS = 4, 2_000_000
LAUNCH = "import ctypes, sys; ctypes.CDLL(sys.argv[1]).link_engine_main(int(sys.argv[2]))"


class LinkEngine:
    """The Python side of the shaper, the C process that applies rates, buffers and delays.

    The two sides communicate through the shared memory in `tables`.
    """

    def __init__(self, world: World, slowdown: float) -> None:
        self._world, self.slowdown, self._ns_per_ms = world, slowdown, 1e6 * slowdown
        self._queues = Queues(world)
        rates, sessions = world.rates, world.sessions
        session, start_s, packets = sessions.bursts
        terminals, size, access = world.terminals, world.constellation.size, world.access
        nodes = terminals.nodes * world.scenario.relays
        self.tables = tables = Tables(
            size, terminals.size, len(session), None, nodes, len(access.links), len(access.points)
        )
        tables.access_links[:], tables.access_points[:] = access.links, access.points
        tables.terminals["access_link"], tables.header["exact_slowdown"] = access.link_of, slowdown
        tables.header["fibre_unit_ps"] = round(FIBRE_UNIT_NS * 1000 * slowdown)
        tables.terminals["node"] = terminals.node
        tables.terminals["is_antenna"] = terminals._bypasses_shared_links
        tables.terminals["is_onboard"] = terminals._is_computer
        tables.header["priority_queues"] = world.scenario.links.priority_queues
        self.memory_file = tables.header["memory_file"] = os.memfd_create("frames")
        """The rings and frames that vhost.h describes. Only the pages in use take memory."""
        self.signal_file = tables.header["signal_file"] = os.eventfd(
            0, os.EFD_NONBLOCK | os.EFD_CLOEXEC
        )
        tables.header["slowdown"] = round(slowdown)
        tables.header["packet_bytes"] = rates.packet_bytes
        tables.header["latency_bin_ns"] = LATENCY_BIN_MS * self._ns_per_ms
        tables.header["window_ns"] = _window_ms(world) * self._ns_per_ms
        tables.links["peer"][:, : GROUND - 1] = world.constellation.far_link_ids
        self._set_up_links()
        tables.header["random"] = world.scenario.random("loss").integers(2**63)
        tables.terminals["host_address"] = world.terminals.addresses
        tables.bursts["source"] = sessions.source[session]
        tables.bursts["destination"] = sessions.destination[session]
        tables.bursts["start_ns"] = np.rint(start_s * 1e9 * slowdown)
        tables.bursts["interval_ns"] = np.rint(sessions.interval_s[session] * 1e9 * slowdown)
        tables.bursts["packets"] = packets
        tables.bursts["tos"] = np.take(TOS_OF_CLASS, sessions.qos_class[session] - 1)
        tables.bursts["source_port"] = source_ports(session)
        self._paths, self._reading_paths = PathLog(), threading.Lock()
        self._legs: Ints | None = None
        self._log_position = self._shapes_applied = 0
        self.announced_ips: dict[int, int] = {}
        """By terminal, the IP address of each host that announces itself after a handover."""
        self._announced_at: dict[int, int] = {}  # by terminal: the satellite last announced
        self._moves: list[tuple[int, float]] = []  # each such host after time 0, with the time
        self._alias_areas = itertools.cycle(range(AREAS, 1 << 16))  # numbers that no area has

    def keep_time(self) -> int:
        """Makes frames keep the model's time across switches, and returns the nap length in ns.

        Call it only if every link passes through the shaper. The shaper and the switches may then
        sleep ("nap") between batches of frames, for a part of a link's delay.
        """
        header = self.tables.header
        nap_ns = min(int(header["window_ns"]) // NAPS_PER_WINDOW, LONGEST_NAP_NS)
        header["keeps_time"], header["nap_ns"] = True, nap_ns
        header["extra_nap_ns"] = max(0, _long_nap_ms(self._world) * 1e6 - nap_ns)
        return nap_ns

    def start(self, sandbox: Sandbox, trunks: Sequence[str], hosts: Mapping[int, str]) -> None:
        """Starts the shaper's process. `trunks` names the shaper's ends of the veth trunks, and
        `hosts` maps terminals to their hosts' interfaces."""
        header = self.tables.header
        header["trunks"] = len(trunks)
        if not header["uses_vhost"]:
            header["trunk_ifindex"][: len(trunks)] = list(map(sandbox.ifindex, trunks))
        rings_bytes = len(trunks) * constant("RINGS_PER_TRUNK") * RING_BYTES
        os.ftruncate(
            self.memory_file,
            rings_bytes
            + constant("MAX_FRAMES") * constant("FRAME_STRIDE")
            + -rings_bytes % mmap.PAGESIZE,
        )
        for terminal, interface in hosts.items():
            self.tables.terminals["ifindex"][terminal] = sandbox.ifindex(interface)
        header["has_onboard_hosts"] = self._world.terminals._is_computer[list(hosts)].any()
        file = self.tables.file
        command = [sys.executable, "-IS", "-c", LAUNCH, str(engine_library()), str(file)]
        files = [file, self.memory_file, self.signal_file]
        self._path_log = sandbox.logs / "paths.log"
        with self._path_log.open("wb") as paths:
            sandbox.daemon("link-engine", command, pass_fds=files, stdout=paths)

    def wait_for_trunks(self, sandbox: Sandbox) -> None:
        """Returns when a frame has come back over every trunk."""
        header, deadline = self.tables.header, time.monotonic() + 120 * self.slowdown
        while header["trunks_ready"] < header["trunks"]:
            sandbox.check()
            time.sleep(0.005)
            if time.monotonic() > deadline:
                raise RunError(f"no frame passes the switches; the logs are in {sandbox.logs}")

    def close(self) -> None:
        """Closes the files of the shared memory. The tables can still be read."""
        for file in (self.tables.file, self.memory_file, self.signal_file):
            os.close(file)

    def begin(self, clock: Clock) -> None:
        """Tells the shaper when time 0 is, so that it can start the sessions."""
        self._clock = clock
        self.tables.header["start_ns"] = round(clock.zero * 1e9)

    def update(self, motion: Motion) -> None:
        """Copies the current delays, link states, beams and addresses into the shared memory."""
        links, terminals = self.tables.links[:, : GROUND - 1], self.tables.terminals
        links["delay_ns"] = motion.link_delay_ms * self._ns_per_ms
        links["up"] = motion.link_up
        # The shaper reads while we write. In this order, it never uses a half-written beam.
        terminals["delay_ns"] = motion.beam_delay_ms * self._ns_per_ms
        terminals["satellite"] = motion.beams.satellite
        terminals["sending_beam"] = motion.beams.sending
        terminals["address"] = motion.beams.addresses
        if motion.legs and self._legs is not motion.legs.table:
            self._legs = self.tables.legs[motion.legs.destinations] = motion.legs.table
        for change in motion.shapes.history[self._shapes_applied :]:
            self._reshape(change.link, change.shape)
            self._shapes_applied += 1
        if self._world.timed_shapes or self._shapes_applied:
            self._mark_shared_links()
        self.announce_moved_hosts()

    def announce_moved_hosts(self) -> None:
        """Has each host that sends through a new satellite announce itself by gratuitous ARP."""
        terminals = self.tables.terminals
        for number, ip in list(self.announced_ips.items()):
            satellite = terminals["satellite"][number, terminals["sending_beam"][number]]
            if self._announced_at.get(number) != satellite:
                if self.tables.header["start_ns"] and satellite != NOBODY:
                    self._moves.append((number, self._clock.now()))
                self._announced_at[number] = satellite
                self._announce(number, ip)

    def _announce(self, terminal: int, ip: int) -> None:
        """Once hosts have aliases, each announcement brings a new one: see announcements.c."""
        header, terminals = self.tables.header, self.tables.terminals
        if header["has_aliases"]:
            terminals["next_alias"][terminal] = address(terminal, next(self._alias_areas))
        terminals["ip_to_announce"][terminal], header["any_to_announce"] = ip, True

    def _set_up_links(self) -> None:
        world, tables, rates = self._world, self.tables, self._world.rates
        up_and_down = [constant("UPLINK"), constant("DOWNLINK")]
        for links, bps, if_full in (
            (tables.links[:, : GROUND - 1], rates.isl_bps, constant("ISL_BUFFER")),
            (tables.links[:, GROUND - 1], rates.downlink_bps, constant("DOWNLINK")),
            (tables.uplinks, rates.uplink_bps, constant("UPLINK")),
            (tables._own_links, math.inf, up_and_down),
            (tables._access_queues.reshape(-1, 2), math.inf, up_and_down),
        ):
            self._set_queue(links, bps, rates.buffer_bytes)
            links["up"], links["if_full"] = True, if_full
        tables._own_links["delay_ns"] = -1
        tables._access_queues["peer"] = np.repeat(world.access.terminals, 2)
        tables._access_queues["is_shaped"] = True
        for antenna in world.terminals.antennas.ravel().tolist():
            for link in own_links(antenna):
                self._set_queue(self._row(link), *world.queue_of(link, Shape()))
        for link in {timed.link for timed in world.timed_shapes}:
            self._row(link)["is_shaped"] = True
        for rows, discipline in self._queues.at_start():
            self._manage(rows, discipline)

    def _manage(self, rows: Ints | int, discipline: Discipline) -> None:
        """The shaper reads while we write. In this order, it never meets a queue half set up."""
        tables = self.tables
        self._queues.write(tables._queues, rows, discipline, self.slowdown)
        tables._all_links["is_shaped"][rows] = True
        tables._queues["is_managed"][rows] = tables.header["has_managed_queues"] = True

    def _row(self, link: OneWayLink) -> Any:
        if link.kind == "isl":
            return self.tables.links[divmod(link.number, PORTS)]
        return self.tables._own_links[link.number, HOST_DIRECTIONS.index(link.kind)]

    def _set_queue(self, links: Any, bps: float, buffer_bytes: int) -> None:
        ps_per_byte = round(8e12 * self.slowdown / bps)
        links["ps_per_byte"], links["buffer_ns"] = ps_per_byte, ps_per_byte * buffer_bytes // 1000

    def _reshape(self, link: OneWayLink, shape: Shape) -> None:
        row = self._row(link)
        row["is_shaped"], row["loss"] = True, round((shape.loss or 0) * constant("CERTAIN_LOSS"))
        self._set_queue(row, *self._world.queue_of(link, shape))
        if link.kind != "isl":
            delay_ms = shape.delay_ms
            row["delay_ns"] = -1 if delay_ms is None else round(delay_ms * self._ns_per_ms)
        for number, discipline in self._queues.after(link, shape):
            if discipline.kind != DROPTAIL or self.tables._queues["is_managed"][number]:
                self._manage(number, discipline)

    def _mark_shared_links(self) -> None:
        """Marks the uplinks and downlinks of terminals whose own links may change.

        A frame must meet its terminal's settings as they are when it leaves those shared links.
        """
        tables = self.tables
        changing = tables._own_links["is_shaped"].any(axis=1)
        changing &= ~self._world.terminals._bypasses_shared_links
        satellites = tables.terminals["satellite"][changing]
        satellites = satellites[satellites != NOBODY]
        tables.uplinks["is_shaped"][satellites] = True
        tables.links["is_shaped"][satellites, GROUND - 1] = True

    def paths(self) -> list[PathChange]:
        """The paths that delivered packets really took, so far."""
        neighbours = self._world.constellation.neighbour_lists
        with self._reading_paths, self._path_log.open("rb") as log:
            log.seek(self._log_position)
            for line in log:
                if not line.endswith(b"\n"):
                    break
                self._log_position += len(line)
                head, *numbers, ports = line[:-1].decode().split(" ")
                *subject, earlier, first = map(int, numbers)
                path = [first] * (first >= 0)
                for port in ports:
                    path.append(neighbours[path[-1]][int(port) - 1])
                if head == "leg":
                    self._paths.add_leg(subject[0], earlier, path, gateway=subject[1])
                else:
                    time_s = self._clock.at(int(head) / 1e9)
                    self._paths.add_arrival(
                        PathChange(time_s, subject[0], subject[1], path), earlier
                    )
        return self._paths.changes


def _window_ms(world: World) -> float:
    """How far the shaper may run ahead of the switches: twice a short link's delay, 1 to 5 ms.

    A frame passes a switch in two naps, which is half the window, so even a short link's delay
    hides that time.
    """
    links = world.ephemeris.links(0)
    typical_ms = np.median(links.delay_ms[links.up]) if links.up.any() else np.inf
    return float(np.clip(2 * min(_lowest_altitude_ms(world), typical_ms), 1, 5))


def _long_nap_ms(world: World) -> float:
    """The nap while only sessions send: a little less than a short hop takes one of their packets.

    A frame passes one switch in each nap, so with longer naps it would fall behind its time.
    """
    links, rates = world.ephemeris.links(0), world.rates
    short_ms = np.quantile(links.delay_ms[links.up], 0.25) if links.up.any() else np.inf
    sending_ms = 8000 * rates.packet_bytes / max(rates.isl_bps, rates.downlink_bps)
    return float(min(0.9 * (min(_lowest_altitude_ms(world), short_ms) + sending_ms), 3))


def _lowest_altitude_ms(world: World) -> float:
    """The least delay that any link to the ground can have."""
    lowest_km = np.linalg.norm(world.ephemeris.positions_km(0), axis=1).min() - EARTH_RADIUS_KM
    return float(lowest_km / LIGHT_KM_PER_MS)
