"""A control channel that is slow or loses messages: when each message arrives, in either engine.

Every connection delivers reliably and in order, like TCP. A lost message is sent again after a
timeout, and holds up the later messages of its connection. The control proxy imports this file, so
it imports nothing heavy.
"""

import math
import random
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

PATIENCE = 0.7  # of an update interval: how long a controller waits for the replies to its polls
DEADLINE = 0.9  # of an update interval: how long it waits for its interface nodes' reports

Way = tuple[int, int]
"""A controller's cluster, and the satellite at the other end of a connection."""


class ChannelSettings(NamedTuple):
    """The scenario's keys for the channel, and where the controllers are."""

    rate_bps: float
    loss: float
    timeout_s: float
    compute_s: float
    seed: int
    cluster_of: list[int]
    controller_at: list[int]
    """By cluster: the satellite that the controller starts on."""
    poll_bytes: int
    report_bytes: int
    warmup_s: float = 0
    """In scenario time, also in `slowed` settings."""

    def slowed(self, slowdown: float) -> "ChannelSettings":
        """The settings in real time, for a run that takes this many times as long."""
        return self._replace(
            rate_bps=self.rate_bps / slowdown,
            timeout_s=self.timeout_s * slowdown,
            compute_s=self.compute_s * slowdown,
        )


@dataclass
class Retransmissions:
    """The messages that were sent again, and their bytes."""

    messages: Counter[Way] = field(default_factory=Counter)
    bytes: Counter[Way] = field(default_factory=Counter)


@dataclass(slots=True)
class _Connection:
    """One direction of a connection."""

    idle_from_s: float = -math.inf
    last_arrival_s: float = -math.inf


class ControlChannel:
    """Works out when messages arrive, from when they are ready, their delay and their size."""

    def __init__(self, settings: ChannelSettings, name: str) -> None:
        """Channels with different names lose different messages."""
        self.settings = settings
        self.retransmissions = Retransmissions()
        self.counts_from_s, self.counts_until_s = -math.inf, math.inf
        """The emulator narrows these, to leave out the warm-up and the time after the run's end."""
        self._random = random.Random(f"{settings.seed} {name}")
        self._connections: dict[tuple[str, Way], _Connection] = {}

    def to_switch(self, satellite: int, at_s: float, delay_s: float, size: int) -> float:
        """A rule or a packet, in answer to an event that came at `at_s`."""
        sent_s = at_s + self.settings.compute_s
        return self._carry("down", self._way_to(satellite), sent_s, delay_s, size)

    def from_switch(self, satellite: int, at_s: float, delay_s: float, size: int) -> float:
        """A packet without a rule, or word of an expired rule."""
        return self._carry("up", self._way_to(satellite), at_s, delay_s, size)

    def notice(self, satellite: int, at_s: float, delay_s: float, size: int) -> float:
        """A satellite's news of a link or of a handover."""
        way = self._way_to(satellite)
        if earlier := self._connections.get(("notice", way)):
            earlier.last_arrival_s += 1e-7  # timers that are due together may fire in any order
        return self._carry("notice", way, at_s, delay_s, size)

    def to_peer(self, sender: int, receiver: int, at_s: float, delay_s: float, size: int) -> float:
        """A message to another controller, in answer to an event that came at `at_s`."""
        way = sender, self.settings.controller_at[receiver]
        return self._carry("peer", way, at_s + self.settings.compute_s, delay_s, size)

    def pass_on_reports(
        self, sender: int, receiver: int, at_s: float, delay_s: float, size: int
    ) -> float:
        """The reports of the receiver's interface nodes. They go together, with no computing."""
        way = sender, self.settings.controller_at[receiver]
        reports = max(1, size // self.settings.report_bytes)
        return self._carry("shared", way, at_s, delay_s, size, reports)

    def poll(
        self, satellites: Mapping[int, tuple[float, int]], at_s: float, patience_s: float
    ) -> tuple[set[int], float]:
        """One controller's round of polls. Each satellite is given with its delay and reply's size.

        Returns the satellites whose reply is too late, and when the controller stops waiting.
        """
        arrivals_s, longest_s = {}, patience_s
        for satellite, (delay_s, size) in satellites.items():
            way, longest_s = self._way_to(satellite), max(longest_s, 2 * delay_s)
            asked_s = self._carry("poll", way, at_s, delay_s, self.settings.poll_bytes)
            arrivals_s[satellite] = self._carry("report", way, asked_s, delay_s, size)
        limit_s = at_s + longest_s + 1e-9
        late = {satellite for satellite, arrival_s in arrivals_s.items() if arrival_s > limit_s}
        return late, limit_s if late else max(arrivals_s.values(), default=at_s)

    def _way_to(self, satellite: int) -> Way:
        return self.settings.cluster_of[satellite], satellite

    def _carry(
        self, purpose: str, way: Way, sent_s: float, delay_s: float, size: int, count: int = 1
    ) -> float:
        """When a message arrives. In the signalling, it counts as `count` messages."""
        settings = self.settings
        if (connection := self._connections.get((purpose, way))) is None:
            connection = self._connections[purpose, way] = _Connection()
        if settings.controller_at[way[0]] != way[1]:  # otherwise the message stays on board
            losses = 0
            while self._random.random() < settings.loss:
                losses += 1
            if losses and self.counts_from_s <= sent_s < self.counts_until_s:
                self.retransmissions.messages[way] += losses * count
                self.retransmissions.bytes[way] += losses * size
            sending_s = (1 + losses) * 8 * size / settings.rate_bps
            connection.idle_from_s = max(sent_s, connection.idle_from_s) + sending_s
            sent_s = connection.idle_from_s + losses * settings.timeout_s
        connection.last_arrival_s = max(connection.last_arrival_s, sent_s + delay_s)
        return connection.last_arrival_s
