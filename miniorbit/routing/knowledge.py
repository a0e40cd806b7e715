"""What every controller has on board before the run starts."""

import math

from miniorbit.ground.handover import SWITCH_SHARE
from miniorbit.routing.cluster_grid import GridForecast
from miniorbit.routing.forecast import Forecast
from miniorbit.routing.table_rules import MAX_LABEL
from miniorbit.scenario import Scenario
from miniorbit.scenario.rates import Rates
from miniorbit.space.clusters import Clusters
from miniorbit.space.ephemeris import Ephemeris


class Knowledge:
    """What a controller knows in advance: the orbits, the clusters and the settings.

    It holds nothing about terminals, traffic or failures.
    """

    def __init__(self, scenario: Scenario, ephemeris: Ephemeris | None = None) -> None:
        self.seed = scenario.seed
        self.settings = scenario.routing
        self.hop_limit = scenario.links.hop_limit
        self.rates = Rates.of(scenario.links)
        self.ephemeris = ephemeris or Ephemeris(scenario)
        self.constellation = self.ephemeris.constellation
        self.clusters = Clusters(self.constellation, scenario.clusters)
        self.cluster_of: list[int] = self.clusters.of.tolist()
        self.max_label = 2**15 - 1 if self.constellation.size <= MAX_LABEL else 2**16 - 1
        """A VLAN tag has 15 bits for a label. Larger constellations run only in the simulator."""
        self.forecast = Forecast(self.ephemeris, self.cluster_of)
        warning_s = max(scenario.constellation.shutdown_warning_s, scenario.motion.step_s)
        tick_s = scenario.ground.handover_overlap_s * SWITCH_SHARE
        spare_s = warning_s - tick_s - 2 * self.ephemeris.crossing_s
        self.tick_precedes_shutdown = spare_s > 0
        """Whether a shutdown warning leaves enough time to reroute at the next Tick."""
        unwarned_steps = 0 if spare_s > 0 else math.floor(-spare_s / scenario.motion.step_s) + 1
        self.grids = GridForecast(self.ephemeris, self.clusters, unwarned_steps)
        hops = self.clusters.hops[self.clusters.of, range(self.constellation.size)]
        self.cluster_delay_s = (1 + int(hops.max())) * self.ephemeris.long_hop_s
        """About the longest that a message takes from a controller to a node that it monitors."""
