"""Follows each change in the network to the last rule that results from it, in either engine.

An event names its causes. The messages and alarms that a policy asks for while it handles the event
inherit those causes, and the rules that it writes are booked to them. docs/results.md has the
definition for users.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from miniorbit.routing.interface._causes import UNPLANNED, Cause, Causes
from miniorbit.routing.interface.events import Alarm, Event, Handover, Reports, Tick

LATE_ALARM_S = 0.1  # in the emulator, an alarm may come this much after its time


@dataclass(slots=True)
class Progress:
    """What has followed from one change so far."""

    rules: int = 0
    """The rules installed or removed, once for each satellite."""
    last_rule_s: float = -math.inf
    """When the last of those rules reached its switch."""
    busy_until_s: float = -math.inf
    """Until then an alarm or a message may still bring more rules."""


class Ledger(dict[Cause, Progress]):
    """The progress of every change that a policy has acted on."""

    def __missing__(self, cause: Cause) -> Progress:
        progress = self[cause] = Progress()
        return progress

    def add(self, other: Mapping[Cause, Progress]) -> None:
        """Takes in what another controller has booked."""
        for cause, theirs in other.items():
            ours = self[cause]
            ours.rules += theirs.rules
            ours.last_rule_s = max(ours.last_rule_s, theirs.last_rule_s)
            ours.busy_until_s = max(ours.busy_until_s, theirs.busy_until_s)

    def rows(self, end_s: float) -> list[tuple[float, str, int | None, int, float]]:
        """The rows of convergence.csv: the changes that led to rules, and were over by `end_s`."""
        return [
            (
                time_s,
                kind,
                None if cluster < 0 else cluster,
                progress.rules,
                round(1000 * max(0.0, progress.last_rule_s - time_s), 4),
            )
            for (time_s, kind, cluster), progress in sorted(self.items())
            if progress.rules
            and -math.inf < progress.last_rule_s <= end_s
            and progress.busy_until_s <= end_s
        ]


class _Postponed(NamedTuple):
    """A policy has put off its answer to a change until an alarm."""

    until_s: float
    came_as_handover: bool

    def may_ride_on(self, others: Causes, cause: Cause) -> bool:
        """A handover's alarm serves only the terminals that moved at the same moment."""
        return all(
            other.kind != "handover" or (self.came_as_handover and other.time_s == cause.time_s)
            for other in others
        )


class Tracer:
    """Books one controller's rules to their causes. Call `begin` and `end` around each event.

    A policy may put off its answer to a failure until an alarm, and then give it in any update
    that comes first. So until that alarm, its updates also count as following from the failure.
    """

    def __init__(
        self, ledger: Ledger, arrival_s: Callable[[Sequence[int]], float] = lambda _: -math.inf
    ) -> None:
        """`arrival_s` tells when the rules just sent to the given satellites will all be there."""
        self._ledger, self._arrival_s = ledger, arrival_s
        self.causes: Causes = ()
        """The causes of the event that is being handled."""
        self.written: list[int] = []
        """The satellite of each rule that was installed or removed for that event."""
        self._message_s = self._alarm_s = -math.inf  # of the latest that the event led to
        self._alarms: list[tuple[float, Causes]] = []
        self._postponed: dict[Cause, _Postponed] = {}

    def begin(self, event: Event, now: float) -> None:
        """Works out the causes of all that the policy is about to ask for."""
        self.causes = own = event._causes
        if self._postponed and type(event) in (Alarm, Reports, Tick):
            for cause, postponed in list(self._postponed.items()):
                if now > postponed.until_s + LATE_ALARM_S:
                    del self._postponed[cause]
                elif postponed.may_ride_on(own, cause):
                    self.causes += (cause,) * (cause not in own)
                    if type(event) is Alarm and now > postponed.until_s - 1e-4:
                        del self._postponed[cause]

    def sent(self, heard_by_s: float) -> None:
        """Notes a message to other controllers, which should all have it by this time."""
        self._message_s = heard_by_s

    def set_alarm(self, at_s: float, now: float) -> None:
        """Notes that the policy has asked for an alarm."""
        if self.causes:
            self._alarm_s = max(self._alarm_s, at_s, now)
            self._alarms = [alarm for alarm in self._alarms if alarm[0] >= now]
            self._alarms.append((max(at_s, now), self.causes))

    def end(self, event: Event, now: float) -> None:
        """Books what the policy has asked for since `begin`."""
        written, busy_until_s = self.written, max(self._message_s, self._alarm_s)
        if self.causes and (written or busy_until_s > -math.inf):
            arrival_s = self._arrival_s(written) if written else -math.inf
            for cause in self.causes:
                progress = self._ledger[cause]
                progress.rules += len(written)
                progress.last_rule_s = max(progress.last_rule_s, arrival_s)
                progress.busy_until_s = max(progress.busy_until_s, busy_until_s)
        for cause in event._causes:
            if cause.kind in UNPLANNED:
                self._note_if_postponed(cause, event, now)
        written.clear()
        self.causes, self._message_s, self._alarm_s = (), -math.inf, -math.inf

    def _note_if_postponed(self, cause: Cause, event: Event, now: float) -> None:
        """The policy has set an alarm, or has done nothing because an alarm is set already."""
        postponed = _Postponed(self._alarm_s, type(event) is Handover)
        if postponed.until_s == -math.inf:
            if self.written or self._message_s > -math.inf or type(event) is Alarm:
                return
            due_s = [
                at_s
                for at_s, causes in self._alarms
                if at_s >= now and postponed.may_ride_on(causes, cause)
            ]
            if not due_s:
                return
            postponed = postponed._replace(until_s=min(due_s))
        self._postponed[cause] = max(postponed, self._postponed.get(cause, postponed))
