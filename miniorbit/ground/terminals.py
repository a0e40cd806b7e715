"""Everything that talks to satellites: sites, gateways, user terminals and computers on board."""

import numpy as np
from skyfield.toposlib import wgs84

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.ground import addresses
from miniorbit.ground._onboard import checked_carriers
from miniorbit.ground._orbiting_areas import area_of_satellite
from miniorbit.ground.areas import area_at, unit_vectors
from miniorbit.ground.population import population_from
from miniorbit.ground.reach import height_of, highest_latitude_deg
from miniorbit.scenario import Scenario
from miniorbit.scenario._onboard import KEY, computer_name
from miniorbit.scenario.load import complaint
from miniorbit.scenario.model import MAX_RELAYED_NODES, USUAL_ANTENNAS
from miniorbit.space.constellation import EARTH_RADIUS_KM, NOBODY
from miniorbit.space.ephemeris import Ephemeris

KINDS = ("site", "gateway", "user", "pop", "onboard", "antenna")
MEAN_RADIUS_KM = 6371


class Terminals:
    """The names, positions and addresses of all terminals.

    Terminals are numbered from 0: first the sites, then the gateways, then the user terminals.
    Where gateways relay, the points of presence (PoPs) follow, and then any computers on board the
    satellites. All these are *nodes*. Last come the gateways' further antennas; a gateway's first
    antenna has the gateway's own number. A computer's place is the point below it at time 0.
    """

    def __init__(self, scenario: Scenario, ephemeris: Ephemeris | None = None) -> None:
        ground = scenario.ground
        sites, gateways = scenario.places("sites"), scenario.places("gateways")
        listed = scenario.places("terminals")
        places: list[tuple[str, float, float]] = [*sites, *gateways, *listed]
        self.sites: Ints = np.arange(len(sites))
        self.gateways: Ints = len(sites) + np.arange(len(gateways))
        self.users: Ints = len(sites) + len(gateways) + np.arange(len(listed) or ground.terminals)
        if ground.terminals and not listed:
            pool = _draw_pool(scenario, ephemeris or Ephemeris(scenario))
            # The pool is in random order already, so its start is a random choice from it.
            places += zip((f"terminal{n}" for n in self.users), *pool, strict=False)

        named = [*sites, *gateways, *listed]
        self.pops: Ints = len(places) + np.arange(len(pops := scenario.places("pops")))
        places += pops
        # A site hides a PoP of the same name, a PoP a gateway, and a gateway a terminal.
        order = [*self.sites.tolist(), *self.pops.tolist(), *range(len(sites), len(named))]
        self._numbers: dict[str, int] = {places[n][0].casefold(): n for n in reversed(order)}
        self._add_computers(scenario, ephemeris, places)
        self.nodes = len(places)
        self._add_antennas(scenario, places)
        self.size = len(places)
        self.names = [place[0] for place in places]
        counts = [len(sites), len(gateways), len(self.users), len(pops)]
        counts += [len(self._computers), self.size - self.nodes]
        self.kinds: list[str] = np.repeat(KINDS, counts).tolist()
        self._place(*(np.array([place[axis] for place in places], float) for axis in (1, 2)))
        self._is_computer: Bools = np.isin(np.arange(self.size), self._computers)
        self._bypasses_shared_links: Bools = self.is_antenna | self._is_computer
        """The terminals that use neither their satellite's uplink nor its downlink."""
        areas = self.area.copy()
        areas[self._computers] = list(map(area_of_satellite, self._carriers.tolist()))
        self.addresses = [addresses.address(n, area) for n, area in enumerate(areas.tolist())]
        """Each terminal's layer 2 address at time 0."""
        self._plan_journeys(scenario)
        mask_deg = np.full(self.size, float(ground.terminal_elevation_deg))
        mask_deg[np.isin(self.node, self.gateways)] = ground.gateway_elevation_deg
        self._sin_mask = np.sin(np.radians(mask_deg))
        self._max_range_km = ground.max_range_km
        self._lay_fibres(scenario)
        self.has_access_link: Bools = np.zeros(self.size, bool)
        """The terminals that the scenario's `[access]` table chooses."""
        chosen = {name.strip().casefold() for name in scenario.access.hosts}
        for n in (*self.sites, *self.users) if scenario.access.is_on else ():
            self.has_access_link[n] = (
                scenario.access.all_terminals or self.names[n].casefold() in chosen
            )

    def _add_computers(
        self,
        scenario: Scenario,
        ephemeris: Ephemeris | None,
        places: list[tuple[str, float, float]],
    ) -> None:
        satellites, first = [], len(places)
        if scenario.constellation.onboard_hosts:
            ephemeris = ephemeris or Ephemeris(scenario)
            satellites = checked_carriers(scenario, ephemeris.constellation.size)
            if scenario.relays and first + len(satellites) > MAX_RELAYED_NODES:
                most = f"at most {MAX_RELAYED_NODES:,} places and computers"
                raise complaint(scenario, KEY, f"where gateways relay, there may be {most}")
            x, y, z = ephemeris.positions_km(0)[satellites].T
            below = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).tolist()
            places += zip(map(computer_name, satellites), *below, strict=True)
        self._computers: Ints = np.arange(first, len(places))
        """The terminals that are computers on board a satellite."""
        self._carriers: Ints = np.array(satellites, np.int64)
        """The satellite of each of `_computers`."""
        self._numbers |= {places[n][0]: n for n in self._computers.tolist()}

    def _carrier_of(self, terminal: int) -> int | None:
        """The satellite that has this terminal on board, or None if it is on the ground."""
        is_computer = self._is_computer[terminal]
        return self._carriers.item(terminal - self._computers.item(0)) if is_computer else None

    def _add_antennas(self, scenario: Scenario, places: list[tuple[str, float, float]]) -> None:
        relays = self.gateways if scenario.relays else self.gateways[:0]
        more = (scenario.ground.gateway_antennas or USUAL_ANTENNAS) - 1
        further = self.nodes + np.arange(len(relays) * more).reshape(len(relays), more)
        self.antennas: Ints = np.column_stack([relays, further])
        """The antennas of each gateway. It has no rows unless gateways relay."""
        self.node: Ints = np.concatenate([np.arange(self.nodes), relays.repeat(more)])
        """The ground node that each terminal belongs to: itself, or an antenna's gateway."""
        self.is_antenna: Bools = np.isin(self.node, relays)
        others = [*relays, *self.pops, *self._computers]
        self.dishes: Ints = np.setdiff1d(np.arange(self.nodes), others)
        """The terminals that choose their satellites themselves."""
        for gateway in relays.tolist():
            name, *place = places[gateway]
            if self.number(name) != gateway:  # routes name it, so it needs a name of its own
                places[gateway] = f"{name} (gateway)", place[0], place[1]
            places += [(f"{name} antenna {n + 2}", place[0], place[1]) for n in range(more)]

    def _lay_fibres(self, scenario: Scenario) -> None:
        ground, pops = scenario.ground, self._zenith[self.pops]
        apart = np.linalg.norm(self._zenith[self.gateways, None] - pops, axis=2)
        length_km = 2 * MEAN_RADIUS_KM * np.arcsin(np.minimum(apart / 2, 1))
        reach_km = np.inf if ground.fibre_range_km is None else ground.fibre_range_km
        gateway, pop = np.nonzero(length_km <= reach_km)
        delay_ms = length_km[gateway, pop] * ground.fibre_us_per_km / 1000
        self.fibres: tuple[Ints, Ints, Floats] = self.gateways[gateway], self.pops[pop], delay_ms
        """The gateway, the PoP and the delay in ms of each fibre."""
        self.home: Ints = np.full(self.size, NOBODY)
        """The home PoP of each site and user terminal, if there are PoPs."""
        if len(pops):
            self.home[self.dishes] = self.pops[(self._zenith[self.dishes] @ pops.T).argmax(axis=1)]
            by_name = {self.names[pop].casefold(): pop for pop in self.pops}
            for number, site in enumerate(ground.sites):
                self.home[number] = by_name.get(
                    (site.pop or "").strip().casefold(), self.home[number]
                )

    def _place(self, latitude_deg: Floats, longitude_deg: Floats) -> None:
        self.latitude_deg, self.longitude_deg = latitude_deg, longitude_deg
        self.area = area_at(latitude_deg, longitude_deg)
        places = wgs84.latlon(latitude_deg, longitude_deg)
        self.position_km: Floats = np.ascontiguousarray(places.itrs_xyz.km.T)
        self._zenith = unit_vectors(latitude_deg, longitude_deg)

    def _plan_journeys(self, scenario: Scenario) -> None:
        ground, random = scenario.ground, scenario.random("journeys")
        speed_km_h, heading = np.zeros((2, self.size))
        # Computers draw nothing, so that they leave the other terminals' journeys as they are.
        heading[~self._is_computer] = random.uniform(0, 2 * np.pi, self.size - len(self._computers))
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

    def radios(self, node: int) -> list[int]:
        """A gateway's antennas, or else the terminal itself."""
        radios: list[int] = np.flatnonzero(self.node == node).tolist()
        return radios

    def distinct(self) -> dict[int, str]:
        """The terminals' names by number, leaving out a terminal that an earlier namesake hides."""
        names = enumerate(self.names[: self.nodes])
        return {n: name for n, name in names if self._numbers.get(name.casefold(), n) == n}

    def elevation_sine(self, terminals: Ints, satellites_km: Floats) -> Floats:
        """The sine of each satellite's elevation at its terminal; minus infinity if out of view."""
        # `take` copies rows several times faster than an index does.
        sight = satellites_km - self.position_km.take(terminals, axis=0)
        zenith, sine_of_mask = self._zenith.take(terminals, axis=0), self._sin_mask[terminals]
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
    pool = max(ground.terminal_pool, ground.terminals)
    return population.draw(pool, scenario.random("terminals"), _first=ground.terminals)
