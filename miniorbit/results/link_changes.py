"""The links' changes during a run: their table, and the capacities that follow from them."""

from collections.abc import Iterator

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.measurements import Measurements
from miniorbit.space.ports import GROUND, PORTS
from miniorbit.world import World

LINK_CHANGE_COLUMNS = "time_s kind subject rate_mbps delay_ms loss buffer_packets queue"


def link_change_rows(world: World, measured: Measurements) -> Iterator[tuple[object, ...]]:
    """The rows of link_changes.csv, in the scenario's units."""
    rates, neighbours = world.rates, world.constellation.neighbour_lists
    for time_s, (kind, number), shape in measured.link_changes:
        bps, delay_ms, loss, buffer_bytes = shape
        if kind == "isl":
            satellite, column = divmod(number, PORTS)
            subject = f"{satellite} {neighbours[satellite][column]}"
        else:
            subject = world.terminals.names[number]
        mbps, packets = (
            bps and bps / rates.bps(1),
            buffer_bytes and buffer_bytes // rates.packet_bytes,
        )
        yield (
            time_s,
            kind,
            subject,
            mbps,
            delay_ms,
            loss,
            packets,
            shape._queue and shape._queue.queue,
        )


def mean_capacities_bps(world: World, measured: Measurements, from_s: float, to_s: float) -> Floats:
    """Each link's mean rate in that time, with the rows and columns of `LinkCounts`."""
    rates = world.rates
    usual = [rates.isl_bps] * (GROUND - 1) + [rates.downlink_bps, rates.uplink_bps]
    means = np.tile(np.array(usual, float), (world.constellation.size, 1))
    last_bps: dict[int, float] = {}
    for time_s, (kind, number), shape in measured.link_changes:
        if kind == "isl" and time_s < to_s:
            bps = shape.rate_bps or rates.isl_bps
            share_after = (to_s - max(time_s, from_s)) / (to_s - from_s)
            means[divmod(number, PORTS)] += (
                bps - last_bps.get(number, rates.isl_bps)
            ) * share_after
            last_bps[number] = bps
    return means
