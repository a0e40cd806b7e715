"""Cuts the byte stream of an OpenFlow connection into messages."""

import struct
from typing import NamedTuple

OPENFLOW_HEADER = struct.Struct("!BBHI")  # version, message type, length, transaction id
POLL_XID = 0xFFFF_FFFE
"""The transaction id with which a policy's controller polls the switches' counters."""


class RawMessage(NamedTuple):
    """One OpenFlow message of any version, with the fields of its header."""

    version: int
    kind: int
    xid: int
    data: bytearray
    """The whole message, including the header."""


class Splitter:
    """Takes bytes as they arrive on one connection, and returns whole messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[RawMessage]:
        """Returns the messages that `data` completes, and keeps the rest for the next call."""
        buffer, start, messages = self._buffer, 0, []
        buffer += data
        while len(buffer) - start >= OPENFLOW_HEADER.size:
            version, kind, length, xid = OPENFLOW_HEADER.unpack_from(buffer, start)
            end = start + max(length, OPENFLOW_HEADER.size)  # a length of 0 must not stall us
            if end > len(buffer):
                break
            messages.append(RawMessage(version, kind, xid, buffer[start:end]))
            start = end
        del buffer[:start]
        return messages
