"""Sorts a real fleet by fixed gaps, as the run folders of formats 1 and 2 did.

Those folders name satellites by their numbers, so they need the same sorting to be read.
"""

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.space.mean_elements import (
    MeanElements,
    Shell,
    from_widest_gap,
    off_station,
    split_at_gaps,
)
from miniorbit.space.planes import OFF_STATION_KM, SMALLEST_PLANE, without_spares

INCLINATION_GAP_DEG = 0.2
ALTITUDE_GAP_KM = 6
ALTITUDE_WINDOW_KM = 2
NODE_GAP_DEG = 1.2


def find_shells(elements: MeanElements, objects: Ints) -> list[Shell]:
    """Groups objects into shells by inclination and altitude. The largest shell comes first."""
    shells = []
    for inclined in split_at_gaps(objects, elements.inclination_deg, INCLINATION_GAP_DEG):
        # Satellites on their way up or down are thinly spread, and must not join two shells.
        heights = np.sort(altitude := elements.altitude_km[inclined])
        crowd = np.searchsorted(heights, altitude + ALTITUDE_WINDOW_KM)
        crowd -= np.searchsorted(heights, altitude - ALTITUDE_WINDOW_KM)
        settled = inclined[crowd >= max(SMALLEST_PLANE, 0.04 * crowd.max())]
        for members in split_at_gaps(settled, elements.altitude_km, ALTITUDE_GAP_KM):
            if (shell := _arrange(elements, members)).planes:
                shells.append(shell)
    return sorted(shells, key=lambda shell: -shell.size)


def _arrange(elements: MeanElements, members: Ints) -> Shell:
    """Sorts a shell's objects into planes, and notes why any object is left out."""
    altitude_km, inclination_deg = elements.altitude_km, elements.inclination_deg
    shell = Shell(
        [], float(np.median(altitude_km[members])), float(np.median(inclination_deg[members]))
    )
    groups = split_at_gaps(members, from_widest_gap(elements.node_deg, members), NODE_GAP_DEG)
    usual = np.median(np.repeat(sizes := [len(group) for group in groups], sizes))
    for group in groups:
        above_km = altitude_km[group] - np.median(altitude_km[group])
        astray = abs(above_km) > OFF_STATION_KM
        shell.left_out |= zip(
            group[astray].tolist(), map(off_station, above_km[astray]), strict=True
        )
        if (~astray).sum() < max(SMALLEST_PLANE, usual / 5):
            shell.left_out |= dict.fromkeys(group[~astray].tolist(), "between planes")
            continue
        plane = without_spares(elements, group[~astray])
        shell.left_out |= dict.fromkeys(np.setdiff1d(group[~astray], plane).tolist(), "spare")
        shell.planes.append(plane)
    if shell.planes:
        firsts = np.array([plane[0] for plane in shell.planes])
        eastwards = from_widest_gap(elements.node_deg, firsts)[firsts]
        shell.planes = [shell.planes[index] for index in np.argsort(eastwards)]
    return shell
