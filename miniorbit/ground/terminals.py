"""Everything on the ground that talks to satellites: named sites, gateways and user terminals."""

import numpy as np
from skyfield.toposlib import wgs84

from miniorbit.arrays import Floats, Ints
from miniorbit.ground import addresses
from miniorbit.ground.areas import area_at, unit_vectors
from miniorbit.ground.population import population_from
from miniorbit.ground.reach import height_of, highest_latitude_deg
from miniorbit.scenario import Scenario
from miniorbit.scenario.load import complaint
from miniorbit.space.constellation import EARTH_RADIUS_KM
from miniorbit.space.ephemeris import Ephemeris


class Terminals:
    """The names, positions and addresses of all terminals.

    Terminals are numbered from 0: first the sites, then the gateways, then the user terminals.
    """

    def __init__(self, scenario: Scenario, ephemeris: Ephemeris | None = None) -> None:
        ground = scenario.ground
        sites, gateways = scenario.places("sites"), scenario.places("gateways")
        listed = scenario.places("terminals")
        places: list[tuple[str, float, float]] = [*sites, *gateways, *listed]
        # A site hides a gateway of the same name, and a gateway a terminal.
        self._numbers = {place[0].casefold(): n for n, place in reversed(list(enumerate(places)))}
        self.sites: Ints = np.arange(len(sites))
        self.gateways: Ints = len(sites) + np.arange(len(gateways))
        self.users: Ints = len(sites) + len(gateways) + np.arange(len(listed) or ground.terminals)
        if ground.terminals and not listed:
            pool = _draw_pool(scenario, ephemeris or Ephemeris(scenario))
            # The pool is in random order already, so its start is a random choice from it.
            places += zip((f"terminal{n}" for n in self.users), *pool, strict=False)

        self.size = len(places)
        self.names = [place[0] for place in places]
        self.kinds = (
            ["site"] * len(sites) + ["gateway"] * len(gateways) + ["user"] * len(self.users)
        )
        self._place(*(np.array([place[axis] for place in places], float) for axis in (1, 2)))
        self.addresses = [addresses.address(n, area) for n, area in enumerate(self.area.tolist())]
        """Each terminal's layer 2 address at time 0."""
        self._plan_journeys(scenario)
        mask_deg = np.full(self.size, float(ground.terminal_elevation_deg))
        mask_deg[self.gateways] = ground.gateway_elevation_deg
        self._sin_mask = np.sin(np.radians(mask_deg))
        self._max_range_km = ground.max_range_km

    def _place(self, latitude_deg: Floats, longitude_deg: Floats) -> None:
        self.latitude_deg, self.longitude_deg = latitude_deg, longitude_deg
        self.area = area_at(latitude_deg, longitude_deg)
        self.position_km: Floats = wgs84.latlon(latitude_deg, longitude_deg).itrs_xyz.km.T
        self._zenith = unit_vectors(latitude_deg, longitude_deg)

    def _plan_journeys(self, scenario: Scenario) -> None:
        ground, random = scenario.ground, scenario.random("journeys")
        speed_km_h, heading = np.zeros(self.size), random.uniform(0, 2 * np.pi, self.size)
        travelling = random.permutation(self.users)[: round(ground.moving_share * len(self.users))]
        speed_km_h[travelling] = ground.moving_speed_km_h
        for number, site in enumerate(ground.sites):
            speed_km_h[number], heading[number] = site.speed_km_h, np.radians(site.heading_deg)
        self.moving: Ints = np.flatnonzero(speed_km_h)
        north = unit_vectors(self.latitude_deg + 90, self.longitude_deg)
        east = np.cross(north, self._zenith)
        forward = north * np.cos(heading)[:, None] + east * np.sin(heading)[:, None]
        self._circles = self._zenith[self.moving], forward[self.moving]
        self._rad_per_s = speed_km_h[self.moving, None] / 3600 / EARTH_RADIUS_KM

    def move(self, orbit_s: float) -> None:
        """Moves the travelling terminals along great circles, to `orbit_s` after time 0."""
        if len(self.moving):
            start, forward = self._circles
            angle = self._rad_per_s * orbit_s
            x, y, z = (start * np.cos(angle) + forward * np.sin(angle)).T
            latitude_deg, longitude_deg = self.latitude_deg.copy(), self.longitude_deg.copy()
            latitude_deg[self.moving] = np.degrees(np.arctan2(z, np.hypot(x, y)))
            longitude_deg[self.moving] = np.degrees(np.arctan2(y, x))
            self._place(latitude_deg, longitude_deg)

    def number(self, name: str) -> int:
        """The number of the terminal with this name, ignoring case."""
        return self._numbers[name.strip().casefold()]

    def distinct(self) -> dict[int, str]:
        """The terminals' names by number, leaving out a terminal that an earlier namesake hides."""
        names = enumerate(self.names)
        return {n: name for n, name in names if self._numbers.get(name.casefold(), n) == n}

    def elevation_sine(self, terminals: Ints, satellites_km: Floats) -> Floats:
        """The sine of each satellite's elevation at its terminal; minus infinity if out of view."""
        sight = satellites_km - self.position_km[terminals]
        zenith, sine_of_mask = self._zenith[terminals], self._sin_mask[terminals]
        return height_of(sight, zenith, sine_of_mask, self._max_range_km)

    def above_horizon(self, terminals: Ints, satellites_km: Floats) -> tuple[Ints, Ints]:
        """Finds every pair of a terminal and a satellite that is above the terminal's horizon.

        Returns two arrays: indices into `terminals`, and satellite numbers.
        """
        zenith = self._zenith[terminals]
        horizon = np.einsum("tx,tx->t", zenith, self.position_km[terminals])
        pairs = np.flatnonzero(zenith @ satellites_km.T >= horizon[:, None])
        row, satellite = np.divmod(pairs, len(satellites_km))
        return row, satellite


def _draw_pool(scenario: Scenario, ephemeris: Ephemeris) -> tuple[Floats, Floats]:
    """The latitudes and longitudes of user terminals, where the shell can serve them."""
    ground, limit_deg = scenario.ground, highest_latitude_deg(scenario, ephemeris)
    population = population_from(ground.population_file).within(limit_deg)
    if not population.density.any():
        key = "terminals" if ground.population_file is None else "population_file"
        cause = f"nobody lives within {limit_deg:.0f}° of the equator, where the shell reaches"
        raise complaint(scenario, ("ground", key), cause)
    return population.draw(
        max(ground.terminal_pool, ground.terminals), scenario.random("terminals")
    )
