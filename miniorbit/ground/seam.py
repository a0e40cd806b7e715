"""Which side of the seam an area is on, and which satellite is the area's anchor on each side.

The satellites on one side of a seam fly north and those on the other south, with no link between
them. Terminals and controllers all call these functions with the same clock, so an area changes
sides at one agreed moment and nobody needs to be told.
"""

import numpy as np

from miniorbit.arrays import Bools, Ints
from miniorbit.ground.areas import CENTRES
from miniorbit.space.ephemeris import Ephemeris

NORTHBOUND, SOUTHBOUND = 0, 1
EITHER = 2  # where there is no seam
SIDES = (NORTHBOUND, SOUTHBOUND)


def sides(ephemeris: Ephemeris, step: int, areas: Ints) -> Ints:
    """The side of the seam that each area is on: NORTHBOUND, SOUTHBOUND, or EITHER if no seam."""
    if not ephemeris.constellation.has_seam:
        return np.full(len(areas), EITHER)
    seam = ephemeris.constellation.seam_longitude_rad(ephemeris.orbit_s(step * ephemeris.step_s))
    east_of_seam = CENTRES[areas] @ np.array([-np.sin(seam), np.cos(seam), 0])
    return np.where(east_of_seam > -1e-12, NORTHBOUND, SOUTHBOUND)


def home_planes(ephemeris: Ephemeris, step: int, areas: Ints, side: Ints | int) -> Ints:
    """Each area's home plane: the nearest plane that passes the area in the side's direction."""
    normals = ephemeris.constellation.normals(ephemeris.orbit_s(step * ephemeris.step_s))
    centres = CENTRES[areas]
    northward = centres @ np.array([-normals[:, 1], normals[:, 0], np.zeros(len(normals))])
    northward *= np.where(np.reshape(side, (-1, 1)) == NORTHBOUND, 1, -1)
    # Every plane passes a pole equally close; the middle plane is fewest hops from the rest.
    tie_break = 1e-9 * abs(np.arange(len(normals)) - len(normals) // 2)
    distance = abs(centres @ normals.T) + (northward < -1e-9) + tie_break
    nearest: Ints = distance.argmin(axis=1)
    return nearest


def anchors(ephemeris: Ephemeris, step: int, areas: Ints, side: int) -> Ints:
    """Each area's anchor: the satellite of its home plane that is nearest to the area."""
    constellation = ephemeris.constellation
    first = np.searchsorted(constellation.plane, np.arange(constellation.planes + 1))
    members = np.minimum(first[:-1, None] + np.arange(np.diff(first).max()), first[1:, None] - 1)
    planes = home_planes(ephemeris, step, areas, side)
    positions = ephemeris.positions_km(step * ephemeris.step_s)[members]
    closeness = positions[planes] @ CENTRES[areas][:, :, None]
    nearest: Ints = members[planes, closeness[:, :, 0].argmax(axis=1)]
    return nearest


def same_side(ephemeris: Ephemeris, home_plane: Ints, satellite: Ints) -> Bools:
    """Whether a satellite is near enough to a home plane, counted in links, to be on its side."""
    constellation = ephemeris.constellation
    reach = max(1, constellation.planes // 4) if constellation.planes > 2 else 0
    near: Bools = abs(constellation.plane[satellite] - home_plane) <= reach
    return near
