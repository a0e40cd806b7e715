"""Marks that a controller puts on a switch's connection for the control proxy to read."""

from miniorbit.ipc.openflow import OPENFLOW_HEADER, RawMessage

CAUSES_MARK = 255
"""A type of message that OpenFlow does not have. It never reaches the switch."""

FIRST_PROBE_XID, PROBE_XIDS = 0xEFF0_0000, 0x1_0000
"""The transaction ids of the barriers that measure the machine's lag."""


def is_probe(message: RawMessage) -> bool:
    """Whether this is such a barrier or its reply. A slow control channel must not delay those."""
    is_marked = FIRST_PROBE_XID <= message.xid < FIRST_PROBE_XID + PROBE_XIDS
    return is_marked and len(message.data) == OPENFLOW_HEADER.size


def causes_mark(version: int, causes: bytes) -> bytes:
    """The message that follows a policy's rules, and names their pickled causes."""
    length = OPENFLOW_HEADER.size + len(causes)
    return OPENFLOW_HEADER.pack(version, CAUSES_MARK, length, 0) + causes
