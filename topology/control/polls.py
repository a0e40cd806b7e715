"""Polls the switches' counters on behalf of a policy's controller.

Polls are most of the control traffic. One message for a whole cluster, each way, costs the relay
and the controller far less than one for each switch. The requests and replies are real OpenFlow.
"""

import asyncio
import pickle
import time
from collections.abc import Callable, Mapping

from miniorbit.ipc import messages

from .channel import MULTIPART_MORE, SwitchEnd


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
    ) -> None:
        self._answer, self._loop = answer, asyncio.get_running_loop()
        self._replies: list[tuple[int, float, bytes]] = []
        self._missing = 0
        for satellite, requests in poll.requests.items():
            self._missing += len(requests)
            switches[satellite].poll(b"".join(requests), len(requests), self._take)
        self._timeout = self._loop.call_later(poll.patience_s, self._hand_over)

    def _take(self, switch: SwitchEnd, reply: bytearray, is_silent: bool) -> None:
        """A failed satellite's switch still runs, but its reply does not reach the controller."""
        if not is_silent:
            self._replies.append(
                (switch.satellite, time.monotonic() + 2 * switch.delay_s, bytes(reply))
            )
        self._missing -= not reply[11] & MULTIPART_MORE
        if not self._missing:
            self._timeout.cancel()
            self._hand_over()

    def _hand_over(self) -> None:
        replies, self._replies = self._replies, []
        if replies:
            message = messages.Deliver(pickle.dumps(messages.CounterReplies(replies)))
            self._loop.call_at(max(due for _, due, _ in replies), self._answer, message)
