"""The memory shared with the shaper. Its layout is declared in tables.h."""

import mmap
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from miniorbit.space.ports import PORTS

from .layout import constant, record_type

LATENESS_BINS = constant("LATENESS_BINS")
LATENESS_BIN_MS = constant("LATENESS_BIN_NS") / 1e6
TOS_OF_CLASS = (constant("TOS_FIRST"), constant("TOS_SECOND"), 0)
# A source MAC address that starts so reports a drop or a table miss: REPORT_PREFIX in satellites.c.
NOTE_PREFIX = bytes([6, 0, 0, 0, 0])
HEADER, LINK, TERMINAL, BURST = map(record_type, ("header", "link", "terminal", "burst"))


class Tables:
    """Creates the shared memory, and shows each of its tables as a numpy record array."""

    def __init__(
        self,
        satellites: int,
        terminals: int,
        bursts: int,
        file: int | None = None,
        nodes: int = 0,
        access_links: int = 0,
        access_points: int = 0,
    ) -> None:
        """With `file`, it shows the shared memory that another process has created."""
        all_links = satellites * (PORTS + 1) + 2 * terminals + access_links
        parts: list[tuple[np.dtype[Any], int]] = [
            (HEADER, 1),
            (LINK, satellites * PORTS),
            (LINK, satellites),
            (LINK, 2 * terminals),
            (LINK, access_links),
            (TERMINAL, terminals),
            (BURST, bursts),
            (np.dtype(np.int64), nodes * nodes),
            (record_type("access_link"), access_links),
            (record_type("access_point"), access_points),
            (record_type("port"), satellites * PORTS),
            (record_type("link_queue"), all_links),
            (record_type("pair"), constant("PAIRS")),
        ]
        offsets = np.cumsum([0] + [struct.itemsize * count for struct, count in parts]).tolist()
        self.file = os.memfd_create("link-engine") if file is None else file
        os.ftruncate(self.file, offsets[-1])
        memory = mmap.mmap(self.file, offsets[-1])
        arrays: list[NDArray[Any]] = [
            np.frombuffer(memory, struct, count, offset)
            for (struct, count), offset in zip(parts, offsets, strict=False)
        ]
        header, links, self.uplinks, own_links, self._access_queues = arrays[:5]
        self.terminals, self.bursts, legs, self.access_links, self.access_points = arrays[5:10]
        self._ports, self._pairs = arrays[10].reshape(satellites, PORTS), arrays[12]
        self._all_links = np.frombuffer(memory, LINK, all_links, offsets[1])
        self._queues = arrays[11]
        self._own_links = own_links.reshape(terminals, 2)
        self.legs = legs.reshape(nodes, nodes)
        self.header = header[0]
        self.links = links.reshape(satellites, PORTS)
        self.header["satellites"], self.header["terminals"] = satellites, terminals
        self.header["bursts"], self.header["nodes"] = bursts, nodes
        self.header["access_links"], self.header["access_points"] = access_links, access_points
        self.arguments = (
            satellites,
            terminals,
            bursts,
            self.file,
            nodes,
            access_links,
            access_points,
        )
        """What another process, which has inherited the file, passes to `Tables`."""
