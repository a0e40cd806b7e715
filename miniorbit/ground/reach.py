"""How far from the equator a shell serves user terminals."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from skyfield.toposlib import wgs84

from miniorbit.arrays import Floats
from miniorbit.ground.areas import unit_vectors
from miniorbit.scenario import Scenario
from miniorbit.space.ephemeris import Ephemeris

LONGITUDES, MOMENTS = 180, 24  # the samples on each circle of latitude
PRECISION_DEG = 0.25


def height_of(
    sight_km: Floats, zenith: Floats, sine_of_mask: Floats | float, max_range_km: float | None
) -> Floats:
    """The sine of the elevation along each line of sight; minus infinity if it is out of view."""
    range_km = np.sqrt(np.einsum("tx,tx->t", sight_km, sight_km))
    sine = np.einsum("tx,tx->t", sight_km, zenith) / range_km
    if max_range_km is None:
        return np.where(sine >= sine_of_mask, sine, -np.inf)
    return np.where((range_km <= max_range_km) & (sine >= 0), sine, -np.inf)


def highest_latitude_deg(scenario: Scenario, ephemeris: Ephemeris) -> float:
    """The latitude up to which the shell serves user terminals.

    Beyond its inclination a shell's coverage thins out, and then ends. The result is the latitude
    up to which coverage stays unbroken. For a shell that has gaps even under the top of its orbits,
    it is the latitude up to which there is any coverage. Gaps nearer the equator are ignored.
    """
    constellation, ground = ephemeris.constellation, scenario.ground
    kept_s = (scenario.motion.step_s + ground.handover_overlap_s) * scenario.motion.orbit_speed
    times_s = ephemeris.orbit_s(0) + constellation.period_s * np.arange(MOMENTS) * 0.618 / MOMENTS

    @cache
    def moment(time_s: float) -> tuple[Floats, Floats]:
        return constellation.positions_km(time_s), constellation.positions_km(time_s + kept_s)

    sine_of_mask = float(np.sin(np.radians(ground.terminal_elevation_deg)))

    def covered(latitude_deg: float) -> Iterator[float]:
        """For each moment, the share of a circle of latitude that sees one satellite for a whole
        step and a handover."""
        longitudes = np.linspace(-180, 180, LONGITUDES if latitude_deg < 90 else 1, endpoint=False)
        latitudes = np.full(len(longitudes), latitude_deg)
        places_km = wgs84.latlon(latitudes, longitudes).itrs_xyz.km.T
        zenith = unit_vectors(latitudes, longitudes)
        horizon_km = zenith[0] @ places_km[0]
        for before_km, after_km in map(moment, times_s):
            # Only a satellite that rises over the circle at its own longitude can be in view.
            highest_km = zenith[0, 2] * before_km[:, 2] + np.hypot(*zenith[0, :2]) * np.hypot(
                *before_km.T[:2]
            )
            near = np.flatnonzero(highest_km > horizon_km)
            place, column = np.nonzero(np.einsum("px,sx->ps", zenith, before_km[near]) > horizon_km)
            satellite = near[column]
            for positions_km in (before_km, after_km):
                sight_km = positions_km[satellite] - places_km[place]
                seen = np.isfinite(
                    height_of(sight_km, zenith[place], sine_of_mask, ground.max_range_km)
                )
                place, satellite = place[seen], satellite[seen]
            yield len(np.unique(place)) / len(longitudes)

    def is_unbroken(latitude_deg: float) -> bool:
        return all(share == 1 for share in covered(latitude_deg))

    if any(covered(90)):
        return 90
    positions_km = np.concatenate([moment(time_s)[0] for time_s in times_s])
    sines = abs(positions_km[:, 2]) / np.linalg.norm(positions_km, axis=1)
    served, unserved = float(np.degrees(np.arcsin(sines.max()))), 90.0
    if not any(covered(served)):
        return 90  # hardly anything is served, and the run will say so
    has_no_gaps = is_unbroken(served)
    while unserved - served > PRECISION_DEG:
        middle = (served + unserved) / 2
        good = is_unbroken(middle) if has_no_gaps else any(covered(middle))
        served, unserved = (middle, unserved) if good else (served, middle)
    return served - PRECISION_DEG
