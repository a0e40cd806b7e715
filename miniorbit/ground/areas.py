"""The IDLB paper's geographical areas: cells of 3° × 3° up to ±87°, and a cap on each pole."""

import numpy as np

from miniorbit.arrays import Floats, Ints

CELL_DEG = 3
CAP_LATITUDE_DEG = 87
ROWS = 2 * CAP_LATITUDE_DEG // CELL_DEG
COLUMNS = 360 // CELL_DEG
AREAS = ROWS * COLUMNS + 2


def area_at(latitude_deg: Floats, longitude_deg: Floats) -> Ints:
    """The number of the area that contains each place.

    Area 0 is the south cap. The cells follow row by row from 180° west, and the north cap is last.
    """
    row = np.floor((latitude_deg + CAP_LATITUDE_DEG) / CELL_DEG).astype(np.int64)
    column = np.floor((longitude_deg + 180) / CELL_DEG).astype(np.int64) % COLUMNS
    areas: Ints = np.clip(1 + row * COLUMNS + column, 0, AREAS - 1)
    areas[row < 0] = 0
    return areas


def unit_vectors(latitude_deg: Floats, longitude_deg: Floats) -> Floats:
    """(places, 3): the unit vector for each latitude and longitude, in Earth-fixed axes."""
    latitude, longitude = np.radians(latitude_deg), np.radians(longitude_deg)
    flat = np.cos(latitude)
    return np.column_stack([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)])


def _centres() -> Floats:
    row, column = np.divmod(np.arange(ROWS * COLUMNS), COLUMNS)
    latitude = np.concatenate([[-90], (row + 0.5) * CELL_DEG - CAP_LATITUDE_DEG, [90]])
    longitude = np.concatenate([[0], (column + 0.5) * CELL_DEG - 180, [0]])
    return unit_vectors(latitude, longitude)


CENTRES = _centres()
"""(AREAS, 3): the centre of each area, as a unit vector."""
