"""Divides the satellites into clusters, and decides which satellite carries each controller."""

import math
from functools import cached_property, partial

import numpy as np
from scipy.sparse.csgraph import dijkstra

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.errors import caution, some_of
from miniorbit.scenario import Scenario, model
from miniorbit.scenario._plugin_files import is_plugin
from miniorbit.scenario.load import complaint
from miniorbit.space._plugins import (
    Asker,
    Plugin,
    Rule,
    WrongAnswerError,
    as_satellites,
    latitudes_and_longitudes_deg,
)
from miniorbit.space.constellation import LIGHT_KM_PER_MS, NOBODY, Constellation
from miniorbit.space.graph import link_matrix


class Cluster:
    """One cluster at the start of a run. Each array has a row for each of its `satellites`."""

    def __init__(self, number: int, members: Ints, whole: Constellation, orbit_s: float) -> None:
        self._members, self._whole, self._orbit_s = members, whole, orbit_s
        self.number = number
        self.shell: int = whole.shell.item(members[0])
        self.satellites: Ints = members.copy()
        self.plane: Ints = whole.plane[members]
        self.slot: Ints = whole.slot[members]

    @cached_property
    def position_km(self) -> Floats:
        """(satellites, 3): the positions, in axes that turn with the Earth."""
        return self._whole.positions_km(self._orbit_s)[self._members]

    @cached_property
    def latitude_deg(self) -> Floats:
        """The latitude of each satellite."""
        return np.asarray(latitudes_and_longitudes_deg(self.position_km)[0])

    @cached_property
    def longitude_deg(self) -> Floats:
        """The longitude of each satellite."""
        return np.asarray(latitudes_and_longitudes_deg(self.position_km)[1])

    @cached_property
    def is_border(self) -> Bools:
        """Whether each satellite has a link to another cluster."""
        inside = np.isin(self._whole.neighbours[self._members], [NOBODY, *self._members])
        return np.asarray(~inside.all(axis=1))

    @cached_property
    def hops(self) -> Floats:
        """(satellites, satellites): the fewest hops with every link on; infinite for no path."""
        return self._distances(np.ones(self._whole.neighbours.shape))

    @cached_property
    def delay_ms(self) -> Floats:
        """(satellites, satellites): the least delay with every link on; infinite for no path."""
        here = self._whole.positions_km(self._orbit_s)
        span_km = np.linalg.norm(here[self._whole.neighbours] - here[:, None], axis=2)
        return self._distances(np.maximum(span_km / LIGHT_KM_PER_MS, 1e-6))

    def _distances(self, weights: Floats) -> Floats:
        distances: Floats = dijkstra(link_matrix(self._whole, weights), indices=self._members)
        return distances[:, self._members]


class PlacementRule(Rule):
    """Decides which satellite of each cluster carries the controller. Override `place`."""

    def place(self, cluster: Cluster) -> int:
        """Returns one of `cluster.satellites`. It is called for each cluster, in order.

        The default is the middle satellite. A tie goes to the satellite further from the seam.
        """
        plane, slot = cluster.plane, cluster.slot
        off_centre = abs(plane - plane.mean()) + abs(slot - slot.mean())
        towards_seam = abs(plane - (cluster._whole.planes - 1) / 2)
        return int(cluster.satellites[np.lexsort((towards_seam, off_centre))[0]])


def divide(constellation: Constellation, size: model.Clusters) -> Ints:
    """Returns the cluster of each satellite."""
    cells = np.concatenate([_cells(part, size) for part in constellation.parts])
    cells += constellation.shell * (cells.max() + 1)
    return np.asarray(np.unique(cells, return_inverse=True)[1])


def _cells(shell: Constellation, size: model.Clusters) -> Ints:
    """A number for the rectangle that each of a shell's satellites lies in."""
    columns, rows = math.ceil(shell.planes / size.planes), math.ceil(shell.slots / size.slots)
    return shell.plane * columns // shell.planes * rows + shell.slot * rows // shell.slots


def place_controllers(scenario: Scenario, constellation: Constellation, cluster_of: Ints) -> Ints:
    """Returns the satellite that carries each cluster's controller."""
    placement = scenario.clusters.placement
    clusters = [np.flatnonzero(cluster_of == c) for c in range(cluster_of.max() + 1)]
    if isinstance(placement, list):
        return _as_listed(scenario, placement, cluster_of, clusters)
    rule = Asker(PlacementRule())
    if is_plugin(placement):
        rule = Plugin(scenario, placement, PlacementRule, "placement rule")
    orbit_s, chosen = scenario._start_orbit_s, []
    for number, members in enumerate(clusters):
        question = partial(Cluster, number, members, constellation, orbit_s)
        when = f"for cluster {number}"
        chosen.append(rule.ask("place", question, partial(_one_of, members), when))
    return np.array(chosen)


def _one_of(members: Ints, answer: object) -> int:
    satellite = as_satellites(answer)
    if satellite.size != 1:
        raise WrongAnswerError(f"returned {satellite.size} satellites, and not one")
    if satellite.item() not in members:
        raise WrongAnswerError(
            f"returned satellite {satellite.item()}, which is outside the cluster; "
            f"its satellites are {some_of(members, 12)}"
        )
    return int(satellite.item())


def _as_listed(
    scenario: Scenario, listed: list[int], cluster_of: Ints, clusters: list[Ints]
) -> Ints:
    """Sorts the listed satellites by cluster. Each cluster must have exactly one."""
    key, size = ("clusters", "placement"), scenario.clusters
    if max(listed) >= len(cluster_of):
        cause = f"there is no satellite {max(listed)}; they are 0 to {len(cluster_of) - 1}"
        raise complaint(scenario, key, cause)
    # `central` and --one-controller merge the clusters for which the list was written.
    are_merged = min(size.planes, size.slots) >= model.MAX_SATELLITES
    chosen: dict[int, int] = {}
    for satellite in listed:
        cluster = cluster_of.item(satellite)
        if cluster in chosen and not are_merged:
            cause = f"satellites {chosen[cluster]} and {satellite} are both in cluster {cluster}"
            raise complaint(scenario, key, f"{cause}, and a cluster has one controller")
        chosen.setdefault(cluster, satellite)
    for cluster, members in enumerate(clusters):
        if cluster not in chosen:
            cause = f"names no satellite of cluster {cluster}, which has {some_of(members, 12)}"
            raise complaint(scenario, key, f"{cause}; there are {len(clusters)} clusters")
    if len(chosen) < len(listed):
        caution(
            "clusters.placement: this run has one controller for each shell, on the first listed "
            f"satellite: {some_of(chosen.values())}"
        )
    return np.array([chosen[cluster] for cluster in range(len(clusters))])
