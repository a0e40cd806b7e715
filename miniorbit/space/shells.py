"""Sorts a real fleet into shells and planes, and says why an object belongs to none."""

from dataclasses import dataclass, field

import numpy as np

from miniorbit.arrays import Floats, Ints

INCLINATION_GAP_DEG = 0.2
ALTITUDE_GAP_KM = 6  # OneWeb's planes are 4 km apart; Starlink's shells at least 8
ALTITUDE_WINDOW_KM = 2
OFF_STATION_KM = 2.5  # a satellite this far from its plane's altitude drifts over 2° a day
NODE_GAP_DEG = 1.2
SPARE_SPACING = 0.25  # of a plane's usual spacing; of two satellites any closer, one is a spare
SMALLEST_PLANE = 3


@dataclass(frozen=True)
class MeanElements:
    """The mean orbital elements of every object, at one moment."""

    altitude_km: Floats
    inclination_deg: Floats
    node_deg: Floats
    angle_deg: Floats
    """Along the orbit, from the ascending node."""


@dataclass
class Shell:
    """Orbital planes of about the same altitude and inclination."""

    planes: list[Ints]
    """The planes, eastwards from the widest gap. Each lists its objects in order of flight."""
    altitude_km: float
    inclination_deg: float
    left_out: dict[int, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of satellites in the shell's planes."""
        return sum(map(len, self.planes))


def find_shells(elements: MeanElements, objects: Ints) -> list[Shell]:
    """Groups objects into shells by inclination and altitude. The largest shell comes first."""
    shells = []
    for inclined in _split(objects, elements.inclination_deg, INCLINATION_GAP_DEG):
        # Satellites on their way up or down are thinly spread, and must not join two shells.
        heights = np.sort(altitude := elements.altitude_km[inclined])
        crowd = np.searchsorted(heights, altitude + ALTITUDE_WINDOW_KM)
        crowd -= np.searchsorted(heights, altitude - ALTITUDE_WINDOW_KM)
        settled = inclined[crowd >= max(SMALLEST_PLANE, 0.04 * crowd.max())]
        for members in _split(settled, elements.altitude_km, ALTITUDE_GAP_KM):
            if (shell := _arrange(elements, members)).planes:
                shells.append(shell)
    return sorted(shells, key=lambda shell: -shell.size)


def reason_for_absence(
    elements: MeanElements, shells: list[Shell], chosen: Shell
) -> dict[int, str]:
    """Says, for each object that is not in the chosen shell, why it is left out."""
    reasons = dict.fromkeys(range(len(elements.altitude_km)), "another orbit")
    alike = abs(elements.inclination_deg - chosen.inclination_deg) < 2 * INCLINATION_GAP_DEG
    for index in np.flatnonzero(alike).tolist():
        reasons[index] = _off_station(elements.altitude_km[index] - chosen.altitude_km)
    for number, shell in enumerate(shells):
        members = np.concatenate(shell.planes).tolist()
        if shell is chosen:
            for index in members:
                del reasons[index]
        elif len(shell.planes) > 1:  # a single plane is a launch on its way, or parked spares
            reasons |= dict.fromkeys(members, f"shell {number}")
    return reasons | chosen.left_out


def _off_station(above_km: float) -> str:
    return "above its shell" if above_km > 0 else "below its shell: raising, parked or sinking"


def _split(objects: Ints, values: Floats, gap: float) -> list[Ints]:
    """Sorts objects by value, and starts a new group wherever values differ by more than `gap`."""
    ordered = objects[np.argsort(values[objects], kind="stable")]
    groups = np.split(ordered, np.flatnonzero(np.diff(values[ordered]) > gap) + 1)
    return [group for group in groups if len(group)]


def _arrange(elements: MeanElements, members: Ints) -> Shell:
    """Sorts a shell's objects into planes, and notes why any object is left out."""
    altitude_km, inclination_deg = elements.altitude_km, elements.inclination_deg
    shell = Shell(
        [], float(np.median(altitude_km[members])), float(np.median(inclination_deg[members]))
    )
    groups = _split(members, _from_widest_gap(elements.node_deg, members), NODE_GAP_DEG)
    usual = np.median(np.repeat(sizes := [len(group) for group in groups], sizes))
    for group in groups:
        above_km = altitude_km[group] - np.median(altitude_km[group])
        astray = abs(above_km) > OFF_STATION_KM
        shell.left_out |= zip(
            group[astray].tolist(), map(_off_station, above_km[astray]), strict=True
        )
        if (~astray).sum() < max(SMALLEST_PLANE, usual / 5):
            shell.left_out |= dict.fromkeys(group[~astray].tolist(), "between planes")
            continue
        plane = _without_spares(elements, group[~astray])
        shell.left_out |= dict.fromkeys(np.setdiff1d(group[~astray], plane).tolist(), "spare")
        shell.planes.append(plane)
    if shell.planes:
        firsts = np.array([plane[0] for plane in shell.planes])
        eastwards = _from_widest_gap(elements.node_deg, firsts)[firsts]
        shell.planes = [shell.planes[index] for index in np.argsort(eastwards)]
    return shell


def _from_widest_gap(degrees: Floats, members: Ints) -> Floats:
    ordered = np.sort(degrees[members])
    first = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - 360))]
    shifted: Floats = (degrees - first) % 360
    return shifted


def _without_spares(elements: MeanElements, plane: Ints) -> Ints:
    """Removes a plane's spares. Of two satellites side by side, the worse spaced is the spare."""
    plane = plane[np.argsort(elements.angle_deg[plane])]
    while len(plane) > SMALLEST_PLANE:
        angles = elements.angle_deg[plane]
        ahead = np.diff(angles, append=angles[0] + 360)
        usual, first = float(np.median(ahead)), int(np.argmin(ahead))
        if ahead[first] >= SPARE_SPACING * usual:
            break
        second = (first + 1) % len(plane)
        first_fits = abs(ahead[first - 1] - usual) <= abs(ahead[second] - usual)
        plane = np.delete(plane, second if first_fits else first)
    return plane
