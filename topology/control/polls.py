"""Polls the switches' counters on behalf of a policy's controller.

Polls are most of the control traffic. One message for a whole cluster, each way, costs the control
proxy and the controller far less than one for each switch. The requests and replies are real
OpenFlow.
"""

import asyncio
import math
import pickle
import time
from collections import Counter
from collections.abc import Callable, Mapping

from miniorbit._control_channel import ControlChannel
from miniorbit.ipc import messages

from ..engine.tables import Tables
from .channel import MULTIPART_MORE, SwitchEnd

SETTLING_S = 0.6  # OVS has credited a frame to its counters after this long


class IdleSwitches:
    """Knows which switches would only repeat their last reply, from the shaper's counts.

    Most satellites are over oceans or poles, and carry nothing for minutes.
    """

    def __init__(self, tables: Tables) -> None:
        self._offered = tables.links["offered"]
        satellites = len(self._offered)
        self._frames = [0] * satellites
        self._changed_at, self._asked_at = [-math.inf] * satellites, [-math.inf] * satellites

    def among(self, poll: messages.PollCounters) -> set[int]:
        """The satellites that this poll may leave out. It must ask all the others."""
        now, idle, satellites = time.monotonic(), set(), list(poll.requests)
        counts = self._offered[satellites].sum(axis=1).tolist()
        for satellite, frames in zip(satellites, counts, strict=True):
            if frames != self._frames[satellite]:
                self._frames[satellite], self._changed_at[satellite] = frames, now
            is_settled = self._asked_at[satellite] > self._changed_at[satellite] + SETTLING_S
            if is_settled and satellite in poll.unless_idle:
                idle.add(satellite)
            else:
                self._asked_at[satellite] = now
        return idle


class PollRound:
    """One round of polls of one cluster.

    The requests go to the switches at once, so that an OVS daemon answers them all in one pass over
    its bridges. The replies are held until the last of them has had its round trip.
    """

    def __init__(
        self,
        poll: messages.PollCounters,
        switches: Mapping[int, SwitchEnd],
        answer: Callable[[object], None],
        idle: set[int],
        _sent_at: float | None = None,
        _channel: ControlChannel | None = None,
    ) -> None:
        """`_sent_at` is the model's time of the poll, if the round trips are to count from then."""
        self._answer, self._loop = answer, asyncio.get_running_loop()
        self._sent_at, self._switches = _sent_at, switches
        self._due = -math.inf  # of the answer
        self._replies: list[tuple[int, float, bytes]] = []
        now = time.monotonic()
        self._channel, self._began, self._patience_s = _channel, now, poll.patience_s
        self._idle = [(satellite, now + 2 * switches[satellite].delay_s) for satellite in idle]
        self._missing = 0
        for satellite, requests in poll.requests.items():
            if satellite not in idle:
                self._missing += len(requests)
                switches[satellite].poll(b"".join(requests), len(requests), self._take)
        self._timeout = self._loop.call_later(
            poll.patience_s * bool(self._missing), self._hand_over
        )

    def _take(self, switch: SwitchEnd, reply: bytearray, is_silent: bool) -> None:
        """A failed satellite's switch still runs, but its reply does not reach the controller."""
        if not is_silent:
            way_s = 2 * switch.delay_s if self._sent_at is None else 0
            self._replies.append((switch.satellite, time.monotonic() + way_s, bytes(reply)))
        self._missing -= not reply[11] & MULTIPART_MORE
        if not self._missing:
            self._timeout.cancel()
            self._hand_over()

    def _hand_over(self) -> None:
        replies, idle, self._replies, self._idle = self._replies, self._idle, [], []
        if replies or idle:
            answer = messages.CounterReplies(replies, idle)
            heard = [(satellite, at) for satellite, at, _ in replies] + idle
            if self._channel:
                answer, self._due = self._through(self._channel, answer)
            elif self._sent_at is None:
                self._due = max(at for _, at in heard)
            else:
                farthest_s = max(self._switches[satellite].delay_s for satellite, _ in heard)
                self._due = self._sent_at + 2 * farthest_s
            self._loop.call_at(self._due, self._answer, messages.Deliver(pickle.dumps(answer)))

    def _through(
        self, channel: ControlChannel, answer: messages.CounterReplies
    ) -> tuple[messages.CounterReplies, float]:
        """The replies that a slow or lossy channel delivers in time, and when the round ends."""
        sizes = Counter({satellite: channel.settings.report_bytes for satellite, _ in answer.idle})
        for satellite, _, reply in answer.replies:
            sizes[satellite] += len(reply)
        asked = {s: (self._switches[s].delay_s, size) for s, size in sizes.items()}
        sent = self._began if self._sent_at is None else self._sent_at
        late, end = channel.poll(asked, sent, self._patience_s)
        replies = [reply for reply in answer.replies if reply[0] not in late]
        idle = [entry for entry in answer.idle if entry[0] not in late]
        return messages.CounterReplies(replies, idle, sorted(late)), end
