"""The change in the network from which an event follows. Policies never need to look at it."""

from dataclasses import dataclass, field
from typing import NamedTuple

KINDS = ("handover", "step", "shutdown", "report", "failure", "repair", "capacity", "takeover")
UNPLANNED = frozenset({"failure", "repair", "capacity"})
"""All that happens of such a kind at one moment is one change, whichever clusters it touches."""
WHOLE_NETWORK = -1


class Cause(NamedTuple):
    """One change in the network: all of one kind that happened at one moment in one cluster."""

    time_s: float
    kind: str
    cluster: int = WHOLE_NETWORK


Causes = tuple[Cause, ...]


@dataclass(frozen=True, slots=True)
class Caused:
    """The base of all events. An event without causes does not count for the convergence time."""

    _causes: Causes = field(default=(), kw_only=True, compare=False, repr=False)


class Periodic:
    """The base of a `Wake`'s reason if the alarm is a timer's, and so follows from no event."""
