"""Makes a switch's port statistics show what its links have sent and dropped.

Open vSwitch counts a frame as sent when it hands the frame to the shaper, whose buffer may still
drop it. It also counts the trailer's bytes. So the control proxy corrects the replies that pass.
"""

import struct

from miniorbit.ipc.openflow import RawMessage
from miniorbit.space.ports import GROUND

from ..engine.layout import TRAILER_BYTES
from ..engine.tables import Tables
from .ports import OPENFLOW_14, PORT_STATISTICS, _multipart, _statistics, port_field

ETHERNET_BYTES = 14
ADDED_BYTES = TRAILER_BYTES + 4  # a frame is counted as it came over the trunk, with a VLAN tag
COUNTERS = struct.Struct("!8Q")  # received and sent: packets, bytes, drops, errors
UNKNOWN = (1 << 64) - 1


class PortCounters:
    """Corrects the replies of any switch, in OpenFlow 1.0 to 1.5."""

    def __init__(self, tables: Tables, *, shapes_isls: bool) -> None:
        """Unless the shaper `shapes_isls`, the kernel has counted what those links sent."""
        self._tables, self._shapes_isls = tables, shapes_isls
        self._sent: dict[tuple[int, int], tuple[int, int]] = {}  # as last said, by port

    def correct(self, satellite: int, message: RawMessage) -> None:
        """Changes the message in place, if it holds port statistics."""
        subject, start = _multipart(message)
        if subject != PORT_STATISTICS:
            return
        version, data = message.version, message.data
        port_at, counters_at = (4, 16) if version >= OPENFLOW_14 else (0, 8)
        for entry in _statistics(version, data[start:]):
            port = port_field(version).unpack_from(entry, port_at)[0]
            if 1 <= port <= GROUND:
                said = [n * (n != UNKNOWN) for n in COUNTERS.unpack_from(entry, counters_at)]
                COUNTERS.pack_into(data, start + counters_at, *self._true(satellite, port, said))
            start += len(entry)

    def _true(self, satellite: int, port: int, said: list[int]) -> list[int]:
        rx_packets, tx_packets, rx_bytes, tx_bytes, rx_dropped, _, *errors = said
        link, more = (t[satellite, port - 1] for t in (self._tables.links, self._tables._ports))
        if self._shapes_isls or port == GROUND:
            local_bytes = int(more["local_bytes"] + ETHERNET_BYTES * more["local_packets"])
            rx_bytes = max(0, rx_bytes - ADDED_BYTES * rx_packets) + local_bytes
            rx_packets += int(more["local_packets"])
            tx_packets = int(link["packets"] + more["more_packets"])
            tx_bytes = int(link["bytes"] + more["more_bytes"]) + ETHERNET_BYTES * tx_packets
            # A terminal's own link takes back a frame that it drops, but no counter may fall.
            packets_before, bytes_before = self._sent.get((satellite, port), (0, 0))
            tx_packets, tx_bytes = max(tx_packets, packets_before), max(tx_bytes, bytes_before)
            self._sent[satellite, port] = tx_packets, tx_bytes
        tx_dropped = int(link["drops"] + more["other_drops"])
        return [rx_packets, tx_packets, rx_bytes, tx_bytes, rx_dropped, tx_dropped, *errors]
