"""Everything that follows from a scenario and its seed."""

import warnings

import numpy as np

from miniorbit.errors import InputWarning, caution
from miniorbit.ground.handover import HandoverPlanner
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.scenario._plugin_files import is_plugin
from miniorbit.scenario.rates import Rates
from miniorbit.space.clusters import Clusters
from miniorbit.space.ephemeris import Ephemeris
from miniorbit.traffic.sessions import draw_sessions
from miniorbit.world._queue_warnings import warn_of_unused_keys
from miniorbit.world.access import AccessLinks
from miniorbit.world.failures import draw_outages
from miniorbit.world.shaping import OneWayLink, Shape, plan_shapes, queue_of, rate_caveat
from miniorbit.world.weather import Weather


class World:
    """A scenario's orbits, clusters, terminals, traffic and outages, shared by both engines."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.rates = Rates.of(scenario.links)
        self.ephemeris = Ephemeris(scenario)
        self.constellation = self.ephemeris.constellation
        self.clusters = Clusters(self.constellation, scenario.clusters, scenario)
        self.terminals = Terminals(scenario, self.ephemeris)
        self.sessions = draw_sessions(scenario, self.terminals, self.rates)
        self.flows = scenario.flows()
        """The iperf3 flows: the scenario's own, and the TCP rows of its sessions file."""
        self.outages = draw_outages(scenario, self.constellation, self.clusters)
        self.weather = Weather(scenario, self.terminals)
        self.access = AccessLinks(scenario, self.terminals, self.rates, self.weather)
        self.timed_shapes = plan_shapes(scenario, self.constellation, self.terminals, self.rates)
        shared = [t for t in self.timed_shapes if self._shares_a_link(t.link)]
        for caveat in {rate_caveat(t.link, t.shape, self.rates) for t in shared}:
            if caveat:
                warnings.warn(f"link_changes: {caveat}", InputWarning, stacklevel=2)
        self.timed_shapes += self.weather.timed_shapes(self.rates)
        warn_of_unused_keys(scenario, self.terminals, self.timed_shapes)
        settings = scenario.constellation
        if settings.onboard_cpu_share and not settings.onboard_hosts:
            caution("constellation.onboard_cpu_share: has no effect without onboard_hosts")
        self._try_plugins()

    def _try_plugins(self) -> None:
        """Works out step 0 under a user's rules, so that most mistakes show before a run starts."""
        if any(part._link_rule.has("is_on") for part in self.constellation.parts):
            self.ephemeris.links(0)
        if is_plugin(self.scenario.ground.handover):
            demand = self.sessions.downlink_demand
            planner = HandoverPlanner(self.scenario, self.ephemeris, self.terminals, demand)
            planner.plan(0, np.ones(self.constellation.size, bool))

    @property
    def _traffic_ends_s(self) -> float | None:
        """When the last of the scenario's flows, pings and sessions ends. None if it has none."""
        run_s, sessions = self.scenario.run_s, self.sessions
        transfers = [*self.flows, *self.scenario.traffic.pings]
        ends_s = [transfer.end_s(run_s) for transfer in transfers if transfer.start_s < run_s]
        if len(begun_end_s := sessions.end_s[sessions.start_s < run_s]):
            ends_s.append(min(float(begun_end_s.max()), run_s))
        return max(ends_s, default=None)

    def queue_of(self, link: OneWayLink, shape: Shape) -> tuple[float, int]:
        """The rate and the buffer in bytes of a link. A gateway's antenna always has a queue."""
        if self.is_antenna(link):
            mbps = self.scenario.links.antenna_mbps
            bps = None if mbps is None else self.rates.bps(mbps)
            shape = shape.over(Shape(bps, buffer_bytes=self.rates.buffer_bytes))
        return queue_of(link, shape, self.rates)

    def _shares_a_link(self, link: OneWayLink) -> bool:
        """Whether a terminal's packets also cross its satellite's uplink or downlink."""
        return link.kind != "isl" and not self.terminals._bypasses_shared_links[link.number]

    def is_antenna(self, link: OneWayLink) -> bool:
        """Whether this is the link of a gateway's antenna."""
        return link.kind != "isl" and bool(self.terminals.is_antenna[link.number])
