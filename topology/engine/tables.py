"""The memory shared with the link engine. It mirrors tables.h."""

import mmap
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from miniorbit.measurements import CAUSES, LATENCY_BINS
from miniorbit.scenario.model import QOS_CLASSES
from miniorbit.space.ports import PORTS

LATENESS_BINS = 100_000
LATENESS_BIN_MS = 0.01
TOS_OF_CLASS = (0xB8, 0x48, 0)
TRAILER_BYTES = 96
TRAILER_MAGIC = b"mniorbit"
NOTE_PREFIX = bytes([6, 0, 0, 0, 0])  # of the source address of a discarded frame: see links.c


def _struct(names: str, **lengths: int) -> np.dtype[np.void]:
    return np.dtype([(n, np.int64, (lengths[n],) if n in lengths else ()) for n in names.split()])


HEADER = _struct(
    "satellites terminals bursts packet_bytes latency_bin_ns window_ns nap_ns trunks "
    "trunk_ifindex priority_queues keeps_time start_ns closed sent delivered hops latency_sum_ns "
    "held loops missed_turns drops latency lateness host_lateness",
    trunk_ifindex=128,
    drops=len(CAUSES),
    latency=LATENCY_BINS,
    lateness=LATENESS_BINS,
    host_lateness=LATENESS_BINS,
)
LINK = _struct(
    "peer trunk up delay_ns ps_per_byte buffer_ns packets bytes drops table_misses "
    "last_entry_ns busy_until_ns last_exit_ns last_delay_ns exit_floor_ns "
    "waiting backlog_ns head tail",
    backlog_ns=QOS_CLASSES,
    head=QOS_CLASSES,
    tail=QOS_CLASSES,
)
TERMINAL = _struct(
    "address host_address ifindex satellite delay_ns sending_beam last_up_ns last_down_ns",
    satellite=2,
    delay_ns=2,
    last_up_ns=2,
    last_down_ns=2,
)
BURST = _struct(
    "source destination start_ns interval_ns packets tos source_port "
    "sent delivered latency_ns propagation_ns transmission_ns queueing_ns hops last_born_ns"
)


class Tables:
    def __init__(self, satellites: int, terminals: int, bursts: int) -> None:
        parts = [
            (HEADER, 1),
            (LINK, satellites * PORTS),
            (LINK, satellites),
            (TERMINAL, terminals),
            (BURST, bursts),
        ]
        offsets = np.cumsum([0] + [struct.itemsize * count for struct, count in parts]).tolist()
        self.file = os.memfd_create("link-engine")
        os.ftruncate(self.file, offsets[-1])
        memory = mmap.mmap(self.file, offsets[-1])
        arrays: list[NDArray[Any]] = [
            np.frombuffer(memory, struct, count, offset)
            for (struct, count), offset in zip(parts, offsets, strict=False)
        ]
        header, links, self.uplinks, self.terminals, self.bursts = arrays
        self.header = header[0]
        self.links = links.reshape(satellites, PORTS)
        self.header["satellites"], self.header["terminals"] = satellites, terminals
        self.header["bursts"] = bursts
