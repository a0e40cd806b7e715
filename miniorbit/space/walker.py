"""Walker patterns: circular orbits, evenly spread."""

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.scenario import model
from miniorbit.space.constellation import (
    EARTH_GM_KM3_S2,
    EARTH_RADIUS_KM,
    EARTH_RATE_RAD_S,
    NOBODY,
    Constellation,
)
from miniorbit.space.ports import AFT, FORE, LEFT, RIGHT


def grid_wiring(planes: int, slots: int, wrap_shift: int | None) -> Ints:
    """Builds a grid's neighbours: a ring in each plane, and links to the next plane's same slot.

    If `wrap_shift` is given, the last plane links to the first, that many slots ahead.
    """
    grid = np.arange(planes * slots).reshape(planes, slots)
    neighbours = np.full((planes, slots, 4), NOBODY)
    if slots > 2:  # two satellites in a plane always have the Earth between them
        neighbours[:, :, FORE - 1] = np.roll(grid, -1, axis=1)
        neighbours[:, :, AFT - 1] = np.roll(grid, 1, axis=1)
    neighbours[1:, :, LEFT - 1] = grid[:-1]
    neighbours[:-1, :, RIGHT - 1] = grid[1:]
    if wrap_shift is not None and planes > 2:
        neighbours[-1, :, RIGHT - 1] = np.roll(grid[0], -wrap_shift)
        neighbours[0, :, LEFT - 1] = np.roll(grid[-1], wrap_shift)
    return neighbours.reshape(-1, 4)


class Walker(Constellation):
    """A Walker star or Walker delta constellation.

    A star's ascending nodes span half a circle, a delta's the whole.

    At time 0, satellite 0 crosses the equator northwards at the longitude `first_node_deg`.
    """

    def __init__(self, settings: model.Constellation) -> None:
        planes, slots = settings.planes, settings.satellites_per_plane
        star, ahead = settings.pattern == "star", _slots_ahead(settings)
        plane, slot = np.divmod(np.arange(planes * slots), slots)
        wiring = grid_wiring(planes, slots, None if star else round(float(ahead[-1]) - 1e-9))
        super().__init__(plane, slot, wiring, has_seam=star)
        self._radius_km = EARTH_RADIUS_KM + settings.altitude_km
        self.period_s = float(2 * np.pi * np.sqrt(self._radius_km**3 / EARTH_GM_KM3_S2))
        self._phase = 2 * np.pi * (slot + ahead[plane]) / slots
        self._node = np.radians(
            (settings.first_node_deg or 0) + np.arange(planes) * settings.spacing_deg
        )
        self._inclination = np.radians(settings.inclination_deg)

    def positions_km(self, orbit_s: float) -> Floats:
        angle = self._phase + 2 * np.pi * orbit_s / self.period_s
        node = self._node - EARTH_RATE_RAD_S * orbit_s
        cos_node, sin_node = np.cos(node)[self.plane], np.sin(node)[self.plane]
        along, across = np.cos(angle), np.sin(angle)
        flat, up = across * np.cos(self._inclination), across * np.sin(self._inclination)
        x, y = along * cos_node - flat * sin_node, along * sin_node + flat * cos_node
        return np.asarray(self._radius_km * np.column_stack([x, y, up]))

    def normals(self, orbit_s: float) -> Floats:
        node = self._node - EARTH_RATE_RAD_S * orbit_s
        tilt, upright = np.sin(self._inclination), np.cos(self._inclination)
        return np.column_stack(
            [tilt * np.sin(node), -tilt * np.cos(node), np.full(len(node), upright)]
        )

    def seam_longitude_rad(self, orbit_s: float) -> float:
        return float((self._node[0] + self._node[-1] - np.pi) / 2 - EARTH_RATE_RAD_S * orbit_s)


def _slots_ahead(settings: model.Constellation) -> Floats:
    """How many slots each plane is ahead of plane 0, with an extra entry for one more plane."""
    plane = np.arange(settings.planes + 1.0)
    if settings.half_slot_shift:
        return plane % 2 / 2
    if settings.phase_offset_deg is not None:
        return np.asarray(plane * settings.phase_offset_deg * settings.satellites_per_plane / 360)
    if settings.phasing_factor is not None:
        return plane * settings.phasing_factor / settings.planes
    return plane / 2 if settings.pattern == "star" else plane / settings.planes
