"""Sorts a shell's satellites into orbital planes, or into bands where there are no planes."""

import math

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.space.mean_elements import (
    MeanElements,
    Shell,
    from_widest_gap,
    off_station,
    split_at_gaps,
)

OFF_STATION_KM = 2.5  # a satellite this far from its plane's altitude drifts over 2° a day
SPARE_SPACING = 0.25  # of a plane's usual spacing; of two satellites any closer, one is a spare
MOST_SPARES = 0.2  # with more of a plane too close together, its satellites keep no slots
SMALLEST_PLANE = 3
NODE_GAPS_DEG = (
    0.05,
    0.1,
    0.2,
    0.4,
    0.8,
    1.2,
    2,
    3,
    5,
    8,
)  # each is tried as the gap between planes
WIDEST_PLANE_DEG = 12
DRIFT_DEG = 1.5
IN_PLANES = 0.8  # the share of a shell that must be in planes for it to count as a grid


def arrange(elements: MeanElements, members: Ints, *, stepped: bool = False) -> Shell:
    """Sorts a shell's objects into planes, and notes why any object is left out.

    In a `stepped` shell each plane has an altitude of its own, which its satellites must keep.
    """
    altitude_km = elements.altitude_km
    shell = Shell(
        [],
        float(np.median(altitude_km[members])),
        float(np.median(elements.inclination_deg[members])),
    )
    nodes = from_widest_gap(elements.node_deg, members)
    groups = find_planes(elements, members)
    if groups is None:
        bands = max(1, round(math.sqrt(len(members) * np.ptp(nodes[members]) / 360)))
        groups = np.array_split(members[np.argsort(nodes[members], kind="stable")], bands)
        shell.planes = [group[np.argsort(elements.angle_deg[group])] for group in groups]
        shell.is_grid = False
        return shell
    shell.left_out = dict.fromkeys(
        np.setdiff1d(members, np.concatenate(groups)).tolist(), "between planes"
    )
    for group in groups:
        above_km = altitude_km[group] - np.median(altitude_km[group])
        astray = (abs(above_km) > OFF_STATION_KM) & stepped
        shell.left_out |= zip(
            group[astray].tolist(), map(off_station, above_km[astray]), strict=True
        )
        if len(group := group[~astray]):
            plane = without_spares(elements, group)
            if len(group) - len(plane) > max(2, MOST_SPARES * len(group)):
                plane = group[np.argsort(elements.angle_deg[group])]
            shell.left_out |= dict.fromkeys(np.setdiff1d(group, plane).tolist(), "spare")
            shell.planes.append(plane)
    firsts = np.array([plane[0] for plane in shell.planes])
    eastwards = from_widest_gap(elements.node_deg, firsts)[firsts]
    shell.planes = [shell.planes[index] for index in np.argsort(eastwards)]
    return shell


def find_planes(elements: MeanElements, members: Ints) -> list[Ints] | None:
    """Groups satellites by their ascending nodes. Returns None if they do not fly in planes.

    It tries gaps of many sizes. If one gives sharp planes, each far narrower than the gaps beside
    it, the smallest such gap wins. Otherwise the widest of those wins that leave about the most
    satellites well spaced in a plane.
    """
    nodes, trials = from_widest_gap(elements.node_deg, members), []
    for gap in NODE_GAPS_DEG:
        groups = [g for g in split_at_gaps(members, nodes, gap) if len(g) >= SMALLEST_PLANE]
        if sum(map(len, groups)) < IN_PLANES * len(members):
            continue
        first, last = (nodes[[group[end] for group in groups]] for end in (0, -1))
        after = np.append(first[1:], first[0] + 360) - last
        width, room = last - first, np.minimum(after, np.roll(after, 1))
        sharp = sum(len(g) for g, good in zip(groups, width < room / 20, strict=True) if good)
        planes = [
            g
            for g, good in zip(groups, width <= np.minimum(2 * room, WIDEST_PLANE_DEG), strict=True)
            if good
        ]
        if sum(map(len, planes)) >= IN_PLANES * len(members):
            single = [plane for plane in planes if not _is_two_planes(nodes[plane])]
            trials.append((sum(_well_spaced(elements.angle_deg[p]) for p in single), sharp, groups))
    most = max((spaced for spaced, _, _ in trials), default=0)
    good = [(sharp, groups) for spaced, sharp, groups in trials if spaced >= 0.95 * most]
    whole = max((sum(map(len, groups)) for _, groups in good), default=0)
    crisp = (groups for sharp, groups in good if sharp >= 0.98 * whole)
    return _with_drifters(nodes, members, next(crisp, good[-1][1])) if good else None


def _with_drifters(nodes_deg: Floats, members: Ints, planes: list[Ints]) -> list[Ints]:
    """Gives each plane the satellites that have drifted just out of it."""
    others = np.setdiff1d(members, np.concatenate(planes))
    centres = np.array([np.median(nodes_deg[plane]) for plane in planes])
    apart = abs((nodes_deg[others, None] - centres + 180) % 360 - 180)
    nearest = np.where(apart.min(axis=1) < DRIFT_DEG, apart.argmin(axis=1), -1)
    return [np.append(plane, others[nearest == number]) for number, plane in enumerate(planes)]


def _is_two_planes(nodes_deg: Floats) -> bool:
    """Whether these sorted nodes fall into two planes, each narrower than the gap between them."""
    cut = int(np.diff(nodes_deg).argmax()) + 1
    halves, gap_deg = np.split(nodes_deg, [cut]), nodes_deg[cut] - nodes_deg[cut - 1]
    return all(
        len(half) >= 2 * SMALLEST_PLANE and max(np.ptp(half), 1) < gap_deg for half in halves
    )


def _well_spaced(angles_deg: Floats) -> int:
    """How many of a plane's satellites are not crowded by the one ahead."""
    ahead = np.diff(ordered := np.sort(angles_deg), append=ordered[0] + 360)
    return int((ahead > SPARE_SPACING * np.median(ahead)).sum())


def without_spares(elements: MeanElements, plane: Ints) -> Ints:
    """Removes a plane's spares. Of two satellites side by side, the worse spaced is the spare."""
    plane = plane[np.argsort(elements.angle_deg[plane])]
    while len(plane) > SMALLEST_PLANE:
        angles = elements.angle_deg[plane]
        ahead = np.diff(angles, append=angles[0] + 360)
        usual, first = float(np.median(ahead)), int(np.argmin(ahead))
        if ahead[first] >= SPARE_SPACING * usual:
            break
        second = (first + 1) % len(plane)
        off_slot = abs((ahead[[first - 1, second]] / usual + 0.5) % 1 - 0.5)  # slots may be empty
        first_fits = off_slot[0] <= off_slot[1]
        plane = np.delete(plane, second if first_fits else first)
    return plane
