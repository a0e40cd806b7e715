"""Marks that a controller puts on a switch's connection for the control proxy to read."""

from miniorbit.ipc.openflow import OPENFLOW_HEADER

CAUSES_MARK = 255
"""A type of message that OpenFlow does not have. It never reaches the switch."""


def causes_mark(version: int, causes: bytes) -> bytes:
    """The message that follows a policy's rules, and names their pickled causes."""
    length = OPENFLOW_HEADER.size + len(causes)
    return OPENFLOW_HEADER.pack(version, CAUSES_MARK, length, 0) + causes
