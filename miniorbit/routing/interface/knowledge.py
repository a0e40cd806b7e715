"""What every controller has on board before the run starts."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from miniorbit.ground.addresses import terminal_of
from miniorbit.ground.handover import SWITCH_SHARE
from miniorbit.routing.forecast import Forecast
from miniorbit.routing.graphs.cluster_grid import GridForecast
from miniorbit.routing.interface._records import Recorder
from miniorbit.scenario import Scenario
from miniorbit.scenario.rates import Rates
from miniorbit.space.clusters import Clusters
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ephemeris import Ephemeris

VLAN_LABELS = 2**15


def labels_fit_a_vlan_tag(clusters: Clusters) -> bool:
    """Whether 15 bits can name a cluster of a shell, and one satellite in that cluster."""
    largest = max(map(len, clusters.members))
    return int(np.bincount(clusters.shell).max()) << (largest + 1).bit_length() <= VLAN_LABELS


class Knowledge:
    """What a controller knows in advance: the orbits, the clusters and the settings.

    Of terminals it has only the names, and it holds nothing about traffic or failures.
    """

    def __init__(
        self, scenario: Scenario, ephemeris: Ephemeris | None = None, _names: Sequence[str] = ()
    ) -> None:
        self._names, self._recorder = _names, Recorder()
        self.seed = scenario.seed
        self.settings = scenario.routing
        self._parameters = scenario.policy
        self.hop_limit = scenario.links.hop_limit
        self.rates = Rates.of(scenario.links)
        self.ephemeris = ephemeris or Ephemeris(scenario)
        self.constellation = self.ephemeris.constellation
        self.clusters = Clusters(self.constellation, scenario.clusters, scenario)
        self.cluster_of: list[int] = self.clusters.of.tolist()
        self.max_label = VLAN_LABELS - 1 if labels_fit_a_vlan_tag(self.clusters) else 2**16 - 1
        """A VLAN tag has 15 bits for a label. Only the simulator has more."""
        self.forecast = Forecast(self.ephemeris, self.cluster_of)
        warning_s = max(scenario.constellation.shutdown_warning_s, scenario.motion.step_s)
        tick_s = scenario.ground.handover_overlap_s * SWITCH_SHARE
        spare_s = warning_s - tick_s - 2 * self.ephemeris.crossing_s
        self.tick_precedes_shutdown = spare_s > 0
        """Whether a shutdown warning leaves enough time to reroute at the next Tick."""
        unwarned_steps = 0 if spare_s > 0 else math.floor(-spare_s / scenario.motion.step_s) + 1
        self._unwarned_steps = unwarned_steps
        self.grids = GridForecast(self.ephemeris, self.clusters, unwarned_steps)
        hops = self.clusters.hops[self.clusters.of, range(self.constellation.size)]
        self.cluster_delay_s = (1 + int(hops.max())) * self.ephemeris.long_hop_s
        """About the longest that a message takes from a controller to a node that it monitors."""
        self._shells = {0: self} if len(self.constellation.parts) == 1 else {}
        self._look_at(0)

    def of_shell(self, shell: int) -> "Knowledge":
        """The knowledge of a controller in this shell. Numbers stay those of the whole network."""
        if shell not in self._shells:
            other = self._shells[shell] = copy.copy(self)
            other.ephemeris = self.ephemeris.watching(shell)
            other.forecast = Forecast(other.ephemeris, self.cluster_of, shell)
            other.grids = GridForecast(other.ephemeris, self.clusters, self._unwarned_steps)
            other._look_at(shell)
        return self._shells[shell]

    def _name_of(self, address: int) -> str:
        number = terminal_of(address)
        return self._names[number] if number < len(self._names) else f"terminal{number}"

    def _look_at(self, shell: int) -> None:
        part = self.constellation.parts[shell]
        self.has_seam, self.has_isls = part.has_seam, bool((part.neighbours != NOBODY).any())
        self.shell_clusters: list[int] = np.flatnonzero(self.clusters.shell == shell).tolist()
        """The clusters of the controller's own shell. No other can be reached."""
