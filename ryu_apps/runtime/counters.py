"""Asks switches for their counters, and reads the replies.

Polls are most of a controller's messages, and Ryu would build a dozen objects for each reply. So
polls carry a transaction id of their own, by which the control proxy gathers the replies as raw
bytes.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.ipc.openflow import POLL_XID
from miniorbit.routing import FlowKey, Match

from . import flow_counters, pipeline
from .fast_match import read_match
from .table_entries import COUNTER_TABLE

REPLY = struct.Struct("!8xHH4x")  # kind, flags
PORT = struct.Struct("!I12xQ8xQ72x")  # number, frames sent, bytes sent
RULE = struct.Struct(
    "!HBxII20xQQ2xH"
)  # length, table, age in s and ns, frames, bytes, length of the match
MATCH_OFFSET = 48


def _request(kind: type[pipeline.OpenFlowMessage], **fields: int) -> bytes:
    message = kind(ofproto_protocol.ProtocolDesc(of.OFP_VERSION), **fields)
    return pipeline.to_bytes(message, POLL_XID)


PORTS_REQUEST = _request(parser.OFPPortStatsRequest)
RULES_REQUEST = _request(
    parser.OFPFlowStatsRequest, cookie=pipeline.WATCHED, cookie_mask=pipeline.WATCHED
)
# With a cookie in full, OVS finds the flow counters by an index, and walks through no table.
COUNTERS_REQUEST = _request(
    parser.OFPFlowStatsRequest, cookie=pipeline.WATCHED, cookie_mask=2**64 - 1
)
EXACT_RULES_REQUEST = _request(
    parser.OFPFlowStatsRequest, table_id=0, cookie=pipeline.WATCHED, cookie_mask=pipeline.WATCHED
)
REQUESTS_FOR_RULES = {
    (False, False): [],
    (True, False): [EXACT_RULES_REQUEST],
    (False, True): [COUNTERS_REQUEST],
    (True, True): [RULES_REQUEST],
}
"""The cheapest request, by whether a switch has watched rules and whether it counts flows."""


class Reply(NamedTuple):
    """One part of a switch's multipart reply with port or flow statistics."""

    switch: pipeline.Switch
    time_s: float
    kind: int
    is_last: bool
    body: bytes

    @classmethod
    def of(cls, switch: pipeline.Switch, time_s: float, message: bytes) -> "Reply":
        """Parses the header of a raw reply that arrived at `time_s`."""
        kind, flags = REPLY.unpack_from(message)
        return cls(switch, time_s, kind, not flags & of.OFPMPF_REPLY_MORE, message[REPLY.size :])

    def ports(self) -> Iterator[tuple[int, int, int]]:
        """Each port's number, with the frames and bytes that it has sent."""
        return PORT.iter_unpack(self.body)

    def rules(self) -> Iterator[tuple[Match, int, int]]:
        """Each watched rule's match, with its frames and bytes."""
        for table, fields, _, frames, frame_bytes in self._entries():
            if table == 0:
                yield _match(self.switch, fields), frames, frame_bytes

    def flows(self) -> Iterator[tuple[FlowKey, float, int, int]]:
        """Each flow counter's flow, with its age in real seconds, its frames and its bytes."""
        for table, fields, age_s, frames, frame_bytes in self._entries():
            if table == COUNTER_TABLE:
                yield _flow(self.switch, fields), age_s, frames, frame_bytes

    def _entries(self) -> Iterator[tuple[int, bytes, float, int, int]]:
        at = 0
        while at < len(self.body):
            length, table, age_s, age_ns, *counts, match_length = RULE.unpack_from(self.body, at)
            fields = self.body[at + MATCH_OFFSET : at + MATCH_OFFSET + match_length]
            yield table, fields, age_s + age_ns / 1e9, counts[0], counts[1]
            at += length


@lru_cache(256)
def _match(switch: pipeline.Switch, fields: bytes) -> Match:
    return pipeline.match_of_rule(switch, read_match(fields))


@lru_cache(256)
def _flow(switch: pipeline.Switch, fields: bytes) -> FlowKey:
    return flow_counters.flow_of(switch, read_match(fields))
