"""Destination-based routing, as in an IP router: one rule for each terminal in each satellite.

The rules are in place before any packet comes. It runs in both engines:

miniorbit compare demo --engine simulate --apps spf,examples/by_destination.py
"""

from miniorbit.routing import Pattern, Policy, Send, TableRule
from miniorbit.routing.forecast import NO_FAILURES
from miniorbit.space.ports import GROUND


class ByDestination(Policy):
    """Least delay by the orbits alone. It takes no notice of load or of failures."""

    def __init__(self, knowledge, cluster):
        super().__init__(knowledge, cluster)
        self.serving = {}  # from each terminal's address to its satellite
        self.topology = knowledge.forecast.topology(0, NO_FAILURES)

    def on_handover(self, event, now):
        if self.owns(event.new):  # tell every controller, this one too
            yield Send([self.cluster, *self.others], (event.terminal, event.new))

    def on_message(self, event, now):
        terminal, satellite = event.content
        self.serving[terminal] = satellite
        return self.rules_for(terminal)

    def on_tick(self, event, now):
        self.topology = self.knowledge.forecast.topology(event.step, NO_FAILURES)
        for terminal in self.serving:
            yield from self.rules_for(terminal)  # the controller sends only those that changed

    def rules_for(self, terminal):
        wiring = self.knowledge.constellation.wiring
        for satellite in self.knowledge.clusters.members[self.cluster].tolist():
            if path := self.topology.least_delay_path(satellite, self.serving[terminal]):
                port = wiring[satellite][path[1]] if path[1:] else GROUND
                yield TableRule([satellite], Pattern(destination=terminal), port)
