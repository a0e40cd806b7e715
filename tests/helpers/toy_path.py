"""One connection of the simulator's TCP over a single link, whose mishaps a test chooses."""

import heapq
import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from miniorbit.simulator._tcp import records
from miniorbit.simulator._tcp.stack import Stack, compiled
from miniorbit.simulator._tcp_calls import ARRIVAL, CONGESTION_EXPERIENCED, CONNECT, ECN_CAPABLE

LOSE, MARK = "lose", "mark"
DATA_STREAM, ACK_STREAM = 0, 1


class Sent(NamedTuple):
    """A packet as it left its end."""

    ms: float
    kind: int
    number: int
    copy: int
    """How many packets of this kind and number were sent before."""
    cwnd: int
    is_ecn_capable: bool
    blocks: list
    duplicate: int


class ToyPath:
    """`mishap` gets each `Sent`, and returns None, LOSE, MARK, or a further delay in ms.

    Data takes `packet_ms` to send, and may wait for that. The other keywords are fields of the
    connection.
    """

    def __init__(self, mishap=lambda sent: None, rtt_ms=100, packet_ms=0.1, **settings):
        self._mishap, self._one_way_ms, self._packet_ms = mishap, rtt_ms / 2, packet_ms
        new = np.zeros(1, records.CONNECTION)
        endless = dict.fromkeys(("segments", "write_for", "close_at"), records.ENDLESS)
        usual = {"ack_stream": ACK_STREAM, "receive_window": 10**6, "port_gap": 1000}
        for name, value in (endless | usual | settings).items():
            new[name] = value
        self.stack, self._step = Stack(), compiled().ctypes
        self.stack.add(new)
        self.tcp, self.sent = self.stack.connections[0], []
        self._copies, self._busy_until_ms, self._order = Counter(), 0, itertools.count()
        self._events = [(0, -1, CONNECT, None, 0)]

    def run(self, until_ms):
        record = self.stack.record[0]
        while self._events and self._events[0][0] <= until_ms * records.MS:
            now, _, request, segment, record["ecn"] = heapq.heappop(self._events)
            if record["needs_room"] or not len(self.stack.segments):
                self.stack.make_room(1)
            if segment is not None:
                self.stack.segments[0] = segment
            stream = self._step(self.stack.record.ctypes.data, 0, 0, request, now)
            for timer, due in enumerate(record["timers"].tolist()):
                if due >= 0:
                    heapq.heappush(self._events, (due, next(self._order), timer, None, 0))
            if stream >= 0:
                self._carry(self.stack.segments[0].copy(), int(record["ecn"]), now / records.MS)
        return self

    def _carry(self, segment, ecn, now_ms):
        kind, number, *_, duplicate, blocks = segment.item()
        blocks = [(first, end) for first, end in blocks.tolist() if first < end]
        state = self._copies[kind, number], int(self.tcp["cwnd"]), ecn == ECN_CAPABLE
        self.sent.append(Sent(now_ms, kind, number, *state, blocks, duplicate))
        self._copies[kind, number] += 1
        if kind == records.DATA:
            now_ms = self._busy_until_ms = max(now_ms, self._busy_until_ms) + self._packet_ms
        if (fate := self._mishap(self.sent[-1])) == LOSE:
            return
        if fate == MARK:
            fate, ecn = None, CONGESTION_EXPERIENCED
        due = round((now_ms + self._one_way_ms + (fate or 0)) * records.MS)
        heapq.heappush(self._events, (due, next(self._order), ARRIVAL, segment, ecn))

    def of_kind(self, kind):
        return [sent for sent in self.sent if sent.kind == kind]

    @property
    def resent(self):
        return [sent for sent in self.of_kind(records.DATA) if sent.copy]


def first_copies(fates):
    """A mishap for the first copy of each segment of data whose number is a key of `fates`."""
    return lambda sent: (
        fates.get(sent.number) if (sent.kind, sent.copy) == (records.DATA, 0) else None
    )
