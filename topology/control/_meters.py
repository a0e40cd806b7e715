"""Makes an OpenFlow meter pass the rate that was asked for.

Open vSwitch counts each frame's trailer too, and knows nothing of a slowdown. So the control proxy
scales the rates on their way to a switch, and puts the original rates into the switch's replies.
"""

import struct
from collections.abc import Iterator

from miniorbit.ipc.openflow import RawMessage

from .ports import HALF_WORD, OPENFLOW_13, _multipart

METER_MOD, METER_CONFIGURATION = 29, 10  # a message, and a kind of multipart reply
COUNTS_PACKETS = 2  # a meter's flag
METER = struct.Struct("!HHI")  # a command or the entry's length, the flags, and the meter's id
BAND, RATE_AND_BURST = struct.Struct("!HHII"), struct.Struct("!II")
LARGEST = (1 << 32) - 1


class Meters:
    """Scales the meters of all switches."""

    def __init__(self, frame_growth: float = 1, slowdown: float = 1) -> None:
        """`frame_growth` is how much larger the trailer makes a packet of the scenario's size."""
        self._frame_growth, self._slowdown = frame_growth, slowdown
        self._asked: dict[tuple[int, int, bytes], bytes] = {}  # by satellite, meter and scaled band

    def scale(self, satellite: int, message: RawMessage) -> None:
        """Changes a controller's message in place, if it sets a meter."""
        data = message.data
        if message.kind != METER_MOD or message.version < OPENFLOW_13 or len(data) < 16:
            return
        _, flags, meter = METER.unpack_from(data, 8)
        growth = 1 if flags & COUNTS_PACKETS else self._frame_growth
        for field in _bands(data, 16, len(data)):
            rate, burst = RATE_AND_BURST.unpack(asked := bytes(data[field]))
            rate = max(min(rate, 1), round(rate * growth / self._slowdown))
            scaled = RATE_AND_BURST.pack(min(rate, LARGEST), min(round(burst * growth), LARGEST))
            data[field], self._asked[satellite, meter, scaled] = scaled, asked

    def restore(self, satellite: int, message: RawMessage) -> None:
        """Changes a switch's message in place, if it describes meters."""
        data, (subject, start) = message.data, _multipart(message)
        while subject == METER_CONFIGURATION and start + METER.size <= len(data):
            length, _, meter = METER.unpack_from(data, start)
            for field in _bands(data, start + METER.size, start + length):
                data[field] = self._asked.get((satellite, meter, bytes(data[field])), data[field])
            start += max(length, METER.size)


def _bands(data: bytearray, start: int, end: int) -> Iterator[slice]:
    """Where each band's rate and burst size are."""
    while start + BAND.size <= min(end, len(data)):
        yield slice(start + 4, start + BAND.size)
        start += max(HALF_WORD.unpack_from(data, start + 2)[0], BAND.size)
