"""The bytes that each kind of control message is counted with, the same in both engines.

Those between a switch and its controller are OpenFlow 1.3's, for a rule that matches one flow.
The headers of TCP, IP and Ethernet are left out.
"""

import pickle

import numpy as np

from miniorbit.space.ports import PORTS

HEADER = 8
RULE = 128  # a flow-mod that counts the hop in the TTL and sends the packet out
RULE_REMOVAL = 96
RULE_EXPIRY = 96
POLL = 24 + 56  # the requests for the ports' counters and for the flows'
PORT_REPORT = 16 + 112 * PORTS
FLOW_COUNTER = 96
NOTICE = 80  # a port status message
HELD_PACKET = 42 + 128  # a packet-in with the start of the packet; the rest is payload


def packed(content: object) -> int:
    """The bytes that a message between controllers would take in a plain binary format.

    A whole number takes 4 bytes, or 8 if it needs them. A float takes 8, and a flag or None 1.
    """
    if isinstance(content, tuple | list | set | frozenset):
        return sum([4 if type(part) is int and part < 2**32 else packed(part) for part in content])
    if isinstance(content, dict):
        return packed(tuple(content)) + packed(tuple(content.values()))
    if content is None or isinstance(content, bool):
        return 1
    if isinstance(content, int | np.integer):
        return 4 if int(content) < 2**32 else 8
    if isinstance(content, float):
        return 8
    return content.nbytes if isinstance(content, np.ndarray) else len(pickle.dumps(content))
