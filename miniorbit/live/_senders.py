"""Knows a run's flows and pings, those of the scenario and those started from the page."""

from miniorbit.probe import Probe
from miniorbit.results._timeline import Sending, sendings


class Senders:
    """The flows and pings of a running engine. Programs that a user runs on hosts are not known."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._known_actions = probe, -1
        self._all: list[Sending] = []

    def all(self) -> list[Sending]:
        """All of them. The pings are in the order of their numbers in the results."""
        probe = self._probe
        if (count := len(probe._actions)) != self._known_actions:
            engine = "emulate" if probe.pace is None else "simulate"
            self._all = sendings(probe.world, probe._actions[:count], engine)
            self._known_actions = count
        return self._all

    def now_s(self) -> float:
        """The present time. At the run's end, the traffic that lasted so long counts as running."""
        return min(round(self._probe.now_s(), 6), self._probe.ends_s - 1e-6)

    def running(self) -> list[Sending]:
        """Those that are sending now."""
        now_s = self.now_s()
        return [sending for sending in self.all() if sending.start_s <= now_s < sending.end_s]
