"""Measures the control lag of a controller outside the run, which has no supervisor beside it.

The control proxy sends it OpenFlow echo requests on the switches' connections, with no delay of the
model's. So the whole round trip is lag.
"""

import asyncio
import itertools
from collections.abc import Callable, Mapping

from miniorbit.ipc import messages
from miniorbit.ipc._probes import ProbeSchedule
from miniorbit.ipc.clock import Clock
from miniorbit.ipc.openflow import OPENFLOW_HEADER

from .channel import SwitchEnd

ECHO_REQUEST = 2
FIRST_XID = 0xF000_0000  # a switch's own echo requests have the id 0


class OutsideProbes:
    """Probes on one switch's connection after another, from time 0 on."""

    def __init__(
        self,
        switches: Mapping[int, SwitchEnd],
        clock: Clock,
        run_s: float,
        report: Callable[[messages.ControllerReport], None],
    ) -> None:
        self._switches, self._clock, self._report = switches, clock, report
        self._schedule, self._numbers = ProbeSchedule(0, 1, run_s), itertools.count()
        self._sent_on: dict[int, SwitchEnd] = {}  # by transaction id
        self._probe_at(self._schedule.after(0))

    def answered(self, xid: int) -> bool:
        """Takes an echo reply, and returns whether it answered a probe."""
        if self._sent_on.pop(xid, None) is None:
            return False
        self._report(messages.Lag(1000 * (self._clock.now() - self._schedule.pending.pop(xid))))
        return True

    def finish(self) -> None:
        """Reports the probes that were never answered, unless their connection has closed."""
        for xid, switch in self._sent_on.items():
            if switch.transport.is_closing():
                del self._schedule.pending[xid]
        self._sent_on.clear()
        count = self._schedule.give_up(self._clock.now(), lambda ms: self._report(messages.Lag(ms)))
        self._report(messages.Counts({"unanswered_probes": count}, is_last=True))

    def _probe_at(self, due_s: float) -> None:
        asyncio.get_running_loop().call_at(self._clock.monotonic(due_s), self._probe, due_s)

    def _probe(self, due_s: float) -> None:
        number = next(self._numbers)
        switch, xid = self._switches[number % len(self._switches)], FIRST_XID + number
        if switch.other and switch.other.version and not switch.transport.is_closing():
            self._sent_on[xid], self._schedule.pending[xid] = switch, due_s
            request = switch.other.version, ECHO_REQUEST, OPENFLOW_HEADER.size, xid
            switch.other.write(OPENFLOW_HEADER.pack(*request))
        self._probe_at(self._schedule.after(due_s))
