"""A message that only release 0.1 sent."""

from typing import NamedTuple


class AllReplied(NamedTuple):
    """The event for a finished round of polls. `CounterReplies` has taken its place."""
