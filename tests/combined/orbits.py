"""Where everything is during a run, and which links are on, from snapshots of the network."""

import math
from collections import defaultdict

import numpy as np

import miniorbit
from miniorbit.world import World

LIGHT_KM_PER_MS = 299.792458
EARTH_RADIUS_KM = 6371
SNAPSHOT_ORBIT_S = 250
ERROR_KM = 100  # from a round Earth, from straight flight between snapshots, and from stale delays


class Orbits:
    """The satellites of a scenario, which are the same under every routing app."""

    def __init__(self, scenario):
        self._scenario, motion = scenario, scenario.motion
        self.warning_s = scenario.constellation.shutdown_warning_s + 2 * motion.step_s
        end_s = scenario.run_s + self.warning_s
        count = 1 + math.ceil(end_s * motion.orbit_speed / SNAPSHOT_ORBIT_S)
        self.times_s = np.linspace(0, end_s, count)
        bare = miniorbit.load_scenario(scenario, {"ground.terminals": 0, "traffic.sessions": 0})
        self._graphs = [miniorbit.snapshot(bare, time_s) for time_s in self.times_s]
        self.satellites = [node for node in self._graphs[0] if isinstance(node, int)]
        self._positions_km = np.array(
            [[graph.nodes[n]["position_km"] for n in self.satellites] for graph in self._graphs]
        )
        self._edges = [{frozenset(ends) for ends in graph.edges} for graph in self._graphs]
        self.new_addresses_s = _new_addresses_s(scenario)
        """By terminal: when it begins to use another area's address, which needs new rules."""

    def edges_throughout(self, from_s, until_s):
        """The ISLs, fibres and possible beams that last for this whole time, as sets of two ends.

        A satellite is given by its number, and a place by its name.
        """
        first = max(np.searchsorted(self.times_s, from_s, "right") - 1, 0)
        return set.intersection(*self._edges[first : np.searchsorted(self.times_s, until_s) + 1])

    def has_fibre(self, near, far):
        return self._graphs[0].has_edge(near["name"], far["name"])

    def fibre_ms(self, near, far):
        return self._graphs[0].edges[near["name"], far["name"]]["delay_ms"]

    def light_ms(self, near, far, times_s):
        """The least and the most that light takes between two stops, at each of these times.

        A stop is a satellite's number, or a row of terminals.csv.
        """
        km = np.linalg.norm(self._place_km(near, times_s) - self._place_km(far, times_s), axis=1)
        error_km = ERROR_KM + self._travelled_km(near, times_s) + self._travelled_km(far, times_s)
        return (km - error_km) / LIGHT_KM_PER_MS, (km + error_km) / LIGHT_KM_PER_MS

    def _place_km(self, stop, times_s):
        if not isinstance(stop, int) and stop["kind"] == "onboard":
            stop = int(stop["name"].removeprefix("onboard"))
        if isinstance(stop, int):
            axes = self._positions_km[:, stop].T
            return np.column_stack([np.interp(times_s, self.times_s, axis) for axis in axes])
        north, east = np.radians([stop["latitude_deg"], stop["longitude_deg"]])
        direction = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        return EARTH_RADIUS_KM * np.array(direction)

    def _travelled_km(self, stop, times_s):
        if isinstance(stop, int):
            return 0
        ground = self._scenario.ground
        speeds_km_h = {site.name: site.speed_km_h for site in ground.sites}
        may_travel = stop["kind"] == "user" and ground.moving_share > 0
        km_h = speeds_km_h.get(stop["name"], may_travel * ground.moving_speed_km_h)
        return km_h / 3600 * self._scenario.motion.orbit_speed * times_s


def _new_addresses_s(scenario):
    motion, ground, times_s = scenario.motion, scenario.ground, defaultdict(list)
    if motion.orbit_speed and (ground.moving_share or any(s.speed_km_h for s in ground.sites)):
        terminals = World(scenario).terminals
        for time_s in np.arange(0, scenario.run_s, motion.step_s):
            areas = terminals.area.copy()
            terminals.move(time_s * motion.orbit_speed)
            for terminal in np.flatnonzero(terminals.area != areas).tolist():
                times_s[terminal].append(time_s + ground.handover_overlap_s / 3)
    return times_s
