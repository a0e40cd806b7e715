"""Keeps the machine's small delays from adding up along a chain of control messages.

Even a waiting clock lets each part be a few milliseconds late, and setting up a path takes many
steps. But a policy acts only on what the control proxy gives it, and in the model it takes no time.
So its messages count as sent when their cause was due, just as frames keep the model's time across
a switch. Nothing is ever delivered before the model says.
"""

import math
from collections import defaultdict

MOST_BACKDATED_S = 0.1


class Causes:
    """Knows when the latest message that each controller has got was due."""

    def __init__(self, *, is_on: bool = False) -> None:
        """It must be off for an ordinary app, which may act on a timer of its own."""
        self._is_on = is_on
        self._latest: defaultdict[int, float] = defaultdict(lambda: -math.inf)

    def delivered(self, cluster: int, due: float) -> None:
        """Notes that the cluster's controller gets a message which was due at this time."""
        self._latest[cluster] = max(self._latest[cluster], due)

    def sent_at(self, cluster: int, now: float) -> float:
        """The model's time for what the cluster's controller has just sent."""
        return self.backdated(self._latest[cluster], now)

    def backdated(self, due: float, now: float) -> float:
        """The model's time for something that was due then, and reaches the control proxy now."""
        return min(max(due, now - MOST_BACKDATED_S), now) if self._is_on else now
