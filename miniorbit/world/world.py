"""Everything that follows from a scenario and its seed."""

from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.scenario.rates import Rates
from miniorbit.space.clusters import Clusters
from miniorbit.space.ephemeris import Ephemeris
from miniorbit.traffic.sessions import draw_sessions
from miniorbit.world.failures import draw_outages


class World:
    """A scenario's orbits, clusters, terminals, traffic and outages, shared by both engines."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.rates = Rates.of(scenario.links)
        self.ephemeris = Ephemeris(scenario)
        self.constellation = self.ephemeris.constellation
        self.clusters = Clusters(self.constellation, scenario.clusters)
        self.terminals = Terminals(scenario, self.ephemeris)
        self.sessions = draw_sessions(scenario, self.terminals, self.rates)
        self.outages = draw_outages(scenario, self.constellation, self.clusters)
