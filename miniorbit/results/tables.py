"""Writes a run's tables."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from miniorbit.ground.addresses import area_of, ip, mac
from miniorbit.measurements import LATENCY_BIN_MS, Measurements
from miniorbit.results import _convergence
from miniorbit.results._programs import write_programs
from miniorbit.results._queues import COLUMNS as QUEUE_COLUMNS
from miniorbit.results._queues import queue_rows
from miniorbit.results._records import write_records
from miniorbit.results.folder import write_table
from miniorbit.results.link_changes import (
    LINK_CHANGE_COLUMNS,
    link_change_rows,
    mean_capacities_bps,
)
from miniorbit.results.recovery import Recovery, recoveries
from miniorbit.results.sessions import session_columns
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import PORT_NAMES
from miniorbit.world import World
from miniorbit.world.access import Slots

Rows = Iterator[tuple[object, ...]]
LINK_NAMES = [*PORT_NAMES.values(), "uplink"]
FLOW_COLUMNS = (
    "source destination protocol received_mbps datagrams datagrams_lost out_of_order "
    "retransmits error congestion_control"
)


def write_tables(folder: Path, world: World, measured: Measurements) -> None:
    """Write all of a run's CSV files into its folder. docs/results.md describes the columns."""
    for name, columns, rows in (
        ("terminals", "terminal name kind latitude_deg longitude_deg area ip mac", _terminals),
        ("failures", " ".join(Recovery._fields), recoveries),
        ("convergence", _convergence.COLUMNS, _convergence.rows),
        ("links", "satellite port packets bytes drops mean_load", _links),
        ("link_loads", "time_s satellite port load", _link_loads),
        ("link_changes", LINK_CHANGE_COLUMNS, link_change_rows),
        ("queues", " ".join(QUEUE_COLUMNS), _queues),
        ("tcp", "flow time_s cwnd_bytes rtt_ms retransmits", _tcp),
        ("latency", "latency_ms packets", _latency),
        (
            "handovers",
            "time_s terminal old_satellite new_satellite overlap_s terminal_name",
            _handovers,
        ),
        (
            "reconfigurations",
            f"time_s terminal {' '.join(Slots._fields)} terminal_name",
            _reconfigurations,
        ),
        ("paths", "time_s source destination path source_name destination_name", _paths),
        ("flows", f"flow {FLOW_COLUMNS}", _flows),
        ("throughput", "flow time_s mbps", _throughput),
        ("pings", "ping source destination time_s rtt_ms", _pings),
    ):
        write_table(folder / f"{name}.csv", columns.split(), rows(world, measured))
    write_programs(folder, world.scenario, measured)
    sessions = session_columns(world, measured)
    for end in ("source", "destination"):
        sessions[f"{end}_name"] = np.array(world.terminals.names, object)[sessions[end]]
    cells = zip(*(column.tolist() for column in sessions.values()), strict=True)
    write_table(folder / "sessions.csv", list(sessions), cells)
    write_records(folder, measured._records)


def _terminals(world: World, _: Measurements) -> Rows:
    terminals = world.terminals
    for n, address in enumerate(terminals.addresses):
        place = float(terminals.latitude_deg[n]), float(terminals.longitude_deg[n])
        yield (
            n,
            terminals.names[n],
            terminals.kinds[n],
            *place,
            area_of(address),
            ip(n),
            mac(address),
        )


def _links(world: World, measured: Measurements) -> Rows:
    links, from_s = measured.links, min(world.scenario.warmup_s, measured.duration_s)
    duration_s = max(measured.duration_s - from_s, 1e-6)
    capacities = mean_capacities_bps(world, measured, from_s, from_s + duration_s)
    for satellite, column in np.argwhere(links.packets + links.drops).tolist():
        totals = [int(t[satellite, column]) for t in (links.packets, links.bytes, links.drops)]
        load = 8 * totals[1] / capacities.item(satellite, column) / duration_s
        yield satellite, LINK_NAMES[column], *totals, load


def _link_loads(world: World, measured: Measurements) -> Rows:
    last_s, last = 0.0, np.zeros_like(measured.links.bytes)
    for time_s, total in measured.link_bytes:
        capacities = mean_capacities_bps(world, measured, last_s, time_s)
        load = 8 * (total - last) / capacities / (time_s - last_s)
        satellites, columns = np.nonzero(load >= 0.0005)
        values = load[satellites, columns].round(3).tolist()
        for satellite, column, value in zip(
            satellites.tolist(), columns.tolist(), values, strict=True
        ):
            yield time_s, satellite, LINK_NAMES[column], value
        last_s, last = time_s, total


def _queues(world: World, measured: Measurements) -> Rows:
    yield from queue_rows(world, measured._queues)


def _latency(_: World, measured: Measurements) -> Rows:
    for index in np.flatnonzero(measured.latency_histogram).tolist():
        yield (index + 0.5) * LATENCY_BIN_MS, measured.latency_histogram[index]


def _handovers(world: World, measured: Measurements) -> Rows:
    for time_s, terminal, old, new, overlap_s in measured.handovers:
        satellites = (None if s == NOBODY else s for s in (old, new))
        yield time_s, terminal, *satellites, overlap_s, world.terminals.names[terminal]


def _reconfigurations(world: World, measured: Measurements) -> Rows:
    access = world.access
    for terminal in access.terminals.tolist() if world.scenario.access.reconfiguration_s else ():
        rows = np.column_stack([access.reconfigurations_s, *access.slots(terminal)]).round(3)
        for time_s, *drawn in rows[rows[:, 0] < measured.duration_s].tolist():
            values = (None if np.isnan(value) else value for value in drawn)
            yield time_s, terminal, *values, world.terminals.names[terminal]


def _paths(world: World, measured: Measurements) -> Rows:
    names = world.terminals.names
    for path in sorted(measured.paths):
        stops = " ".join(str(stop) if stop >= 0 else f"g{~stop}" for stop in path.stops)
        yield *path[:3], stops, names[path.source], names[path.destination]


def _flows(_: World, measured: Measurements) -> Rows:
    for number, flow in enumerate(measured.flows):
        yield number, *(getattr(flow, column) for column in FLOW_COLUMNS.split())


def _throughput(_: World, measured: Measurements) -> Rows:
    for number, flow in enumerate(measured.flows):
        for sample in flow.throughput:
            yield number, *sample


def _tcp(_: World, measured: Measurements) -> Rows:
    for number, flow in enumerate(measured.flows):
        for sample in flow.tcp_samples:
            yield number, *sample


def _pings(_: World, measured: Measurements) -> Rows:
    for number, ping in enumerate(measured.pings):
        for sample in ping.samples:
            yield number, ping.source, ping.destination, *sample
