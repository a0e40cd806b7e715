"""A constellation from real orbital elements, moved by SGP4."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from sgp4.api import SGP4_ERRORS, SatrecArray
from skyfield.sgp4lib import theta_GMST1982

from miniorbit.arrays import Floats, Ints
from miniorbit.errors import InputError, RunError, caution, note
from miniorbit.files.cache import read_once
from miniorbit.files.elements import Elements, read_catalogue
from miniorbit.scenario import Scenario
from miniorbit.scenario.load import complaint
from miniorbit.scenario.model import MAX_SATELLITES
from miniorbit.space import fixed_gaps
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.fleet_links import Neighbourhood, grid_links
from miniorbit.space.mean_elements import MeanElements, Shell, from_widest_gap
from miniorbit.space.shells import find_shells, reason_for_absence
from miniorbit.space.walker import grid_wiring

DAY_S = 86_400
UNIX_EPOCH_JD = 2_440_587.5
STALE_DAYS = 14
SEAM_GAP_DEG = 120  # a star leaves more than this of the circle without ascending nodes
DECAYED_KM = 150


class LeftOut(NamedTuple):
    """An object in the orbits file that is not part of the constellation, and why."""

    name: str
    reason: str


class Fleet(Constellation):
    """A constellation made from one shell of an orbits file.

    Its planes and links are fixed as they are at the start time.
    """

    def __init__(
        self, scenario: Scenario, number: int | None = None, sibling: "Fleet | None" = None
    ) -> None:
        """`number` picks a shell, in place of the scenario's first. A `sibling` is another shell of
        the same file, whose sorting is used again."""
        self._file = scenario.constellation.orbits_file or ""
        catalogue = read_once(read_catalogue, self._file, scenario.encoding)
        objects, by_data = catalogue.objects, scenario.constellation.sorting == "by_data"
        self._set_start(objects, scenario.motion.start_time)
        self._sorted: tuple[MeanElements, dict[int, str], list[Shell]]
        if sibling:
            self._sorted = sibling._sorted
        else:
            elements, unusable = _mean_elements(objects, self._start_s, scenario.motion.start_s)
            usable = np.setdiff1d(np.arange(len(objects)), list(unusable))
            find = find_shells if by_data else fixed_gaps.find_shells
            self._sorted = elements, unusable, [] if catalogue.grid else find(elements, usable)
        elements, unusable, shells = self._sorted
        self.elements = elements
        """The mean elements of every object in the file, at the start time."""
        self.shells = shells
        """All the shells found in the file, the largest first."""
        self.numbers = self._chosen_shells(scenario, is_grid=bool(catalogue.grid))
        """The shells that the scenario uses."""
        if catalogue.grid:
            planes = list(np.arange(len(objects)).reshape(catalogue.grid))
            for index, reason in unusable.items():
                raise InputError(f"{self._file}, {objects[index].where}: {reason}")
        else:
            shell = shells[self.numbers[0] if number is None else number]
            chosen = [shells[n] for n in self.numbers]
            reasons = reason_for_absence(elements, shells, shell)
            for other in chosen:
                reasons |= other.left_out
            in_use = {n for other in chosen for plane in other.planes for n in plane.tolist()}
            planes = shell.planes
            unusable = {n: why for n, why in (reasons | unusable).items() if n not in in_use}
        members = np.concatenate(planes)
        if len(members) > MAX_SATELLITES:
            raise InputError(f"{self._file}: the shell has over {MAX_SATELLITES:,} satellites")
        self.members: Ints = members
        """Each satellite's position in the file."""
        self.object_names = [item.name for item in objects]
        self.names = [objects[index].name for index in members]
        self.left_out = [LeftOut(objects[n].name, why) for n, why in sorted(unusable.items())]
        self._orbits = SatrecArray([objects[index].orbit for index in members])
        self._state = lru_cache(8)(self._propagate)
        self.period_s = float(120 * np.pi / objects[members[0]].orbit.no_kozai)

        nodes = elements.node_deg[[plane[0] for plane in planes]]
        if not catalogue.grid and not shell.is_grid:
            nodes = np.sort(from_widest_gap(elements.node_deg, members)[members])
        has_seam = len(planes) < 3 or (nodes[0] - nodes[-1]) % 360 > SEAM_GAP_DEG
        plane = np.repeat(np.arange(len(planes)), [len(plane) for plane in planes])
        if catalogue.grid:
            slot = members % catalogue.grid[1]
            wiring = grid_wiring(*catalogue.grid, None if has_seam else 0)
        else:
            angles = elements.angle_deg[members]
            slot = (angles / 360 * max(map(len, planes))).astype(np.int64)
            wiring = grid_links(plane, angles, wraps=not has_seam)
            wiring = _mended(wiring, elements, shell) if by_data else wiring
        super().__init__(plane, slot, wiring, has_seam=bool(has_seam))
        if not sibling:
            self._say_what_is_used(len(objects))

    def _say_what_is_used(self, objects: int) -> None:
        size = objects - len(self.left_out)
        used = f"{self._file}: using {size:,} of its {objects:,} objects"
        if not self.shells:
            note(used)
            return
        shell, *others = chosen = [self.shells[number] for number in self.numbers]
        layout = f"in {len(shell.planes)} planes" if shell.is_grid else "in no regular planes"
        layout += f" at {shell.altitude_km:.0f} km and {shell.inclination_deg:.1f}°"
        used += f", in {len(chosen)} shells" if others else f", {layout}"
        reasons = Counter(reason for _, reason in self.left_out).most_common(4)
        why = "; ".join(f"{reason} ({count:,})" for reason, count in reasons)
        if 10 * (missing := sum(len(shell.left_out) for shell in chosen)) > size + missing:
            whose = "those shells" if others else "that shell"
            caution(f"{used}, and leaving out {missing:,} of {whose}. Left out: {why}")
        elif 2 * size < objects:
            caution(f"{used}, which leaves out most of the file: {why}")
        else:
            note(used)

    def _set_start(self, objects: list[Elements], wanted: datetime | None) -> None:
        days = sorted(o.orbit.jdsatepoch - UNIX_EPOCH_JD + o.orbit.jdsatepochF for o in objects)
        self.epoch = datetime.fromtimestamp(0, UTC) + timedelta(
            seconds=round(days[len(days) // 2] * DAY_S)
        )
        """The median of the objects' epochs, to the second."""
        self.start_time = wanted or self.epoch
        self._start_s = self.start_time.timestamp()
        if (apart := abs(self.start_time - self.epoch).days) >= STALE_DAYS:
            caution(
                f"{self._file}: the start time is {apart} days from the elements' epoch "
                f"({self.epoch:%Y-%m-%d}), so the positions are not to be trusted"
            )

    def _chosen_shells(self, scenario: Scenario, *, is_grid: bool) -> list[int]:
        count, wanted = 1 if is_grid else len(self.shells), scenario.constellation.shell or 0
        if not count:
            raise InputError(
                f"{self._file}: at the start time no three working satellites share an "
                "altitude and inclination"
            )
        if wanted == "all":
            return list(range(count))
        numbers = wanted if isinstance(wanted, list) else [wanted]
        if max(numbers) >= count:
            cause = f"the file has shells 0 to {count - 1}; `describe` lists them"
            raise complaint(scenario, ("constellation", "shell"), cause)
        return numbers

    def _propagate(self, orbit_s: float) -> tuple[Floats, Floats]:
        """The satellites' positions and inertial velocities, both along the Earth's axes."""
        day, fraction = _julian(self._start_s, orbit_s)
        errors, positions, velocities = self._orbits.sgp4(np.array([day]), np.array([fraction]))
        for index in np.flatnonzero(errors):
            raise RunError(
                f"{self._file}: SGP4 cannot follow {self.names[index]} to {orbit_s:.0f} s after "
                f"the start time: {SGP4_ERRORS[errors[index, 0]]}"
            )
        # UTC stands in for UT1, as in Hypatia: at most 0.9 s or 500 m, less than a TLE's error.
        angle, _ = theta_GMST1982(day, fraction)
        cos, sin = np.cos(angle), np.sin(angle)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        return positions[:, 0] @ turn, velocities[:, 0] @ turn

    def positions_km(self, orbit_s: float) -> Floats:
        return self._state(orbit_s)[0]

    def normals(self, orbit_s: float) -> Floats:
        starts = np.searchsorted(self.plane, np.arange(self.planes))
        sums = np.add.reduceat(np.cross(*self._state(orbit_s)), starts)
        normals: Floats = sums / np.linalg.norm(sums, axis=1, keepdims=True)
        return normals

    def seam_longitude_rad(self, orbit_s: float) -> float:
        normals = self.normals(orbit_s)[[0, -1]]
        first, last = np.arctan2(normals[:, 0], -normals[:, 1])
        return float(first + ((last - first) % (2 * np.pi) - np.pi) / 2)


def fleets_of(scenario: Scenario) -> list[Fleet]:
    """Returns the shells that a scenario uses of its orbits file."""
    first = Fleet(scenario)
    return [first, *(Fleet(scenario, number, first) for number in first.numbers[1:])]


def _mended(grid: Ints, elements: MeanElements, shell: Shell) -> Ints:
    """A whole grid keeps its links. In any other shell, satellites link to neighbours in sight."""
    members, sizes = np.concatenate(shell.planes), list(map(len, shell.planes))
    around = Neighbourhood(
        elements.node_deg[members],
        elements.angle_deg[members],
        shell.altitude_km,
        shell.inclination_deg,
    )
    if not shell.is_grid:
        return around.complete(np.full_like(grid, NOBODY))
    islands = around.islands(grid)
    if islands == 1 and 2 * min(sizes) >= np.median(sizes):
        return grid
    mended = around.complete(grid)
    return mended if islands == 1 or around.islands(mended) < islands else grid


def _julian(start_s: float, later_s: float) -> tuple[float, float]:
    days, seconds = divmod(start_s, DAY_S)
    return UNIX_EPOCH_JD + days, (seconds + later_s) / DAY_S


def _mean_elements(
    objects: list[Elements], start_s: float, later_s: float
) -> tuple[MeanElements, dict[int, str]]:
    """Returns the objects' mean elements, and the reason for each object that cannot be used."""
    rows, unusable = np.zeros((len(objects), 4)), {}
    newest: dict[str, int] = {}
    epochs = [item.orbit.jdsatepoch + item.orbit.jdsatepochF for item in objects]
    for index, item in enumerate(objects):
        orbit = item.orbit
        error, _, _ = orbit.sgp4(*_julian(start_s, later_s))
        # Take the altitude at the object's own epoch. A manoeuvre looks like drag in the elements,
        # so an altitude that is propagated from them soon goes wrong.
        altitude_km = (orbit.a - 1) * orbit.radiusearthkm
        if error or not min(altitude_km, (orbit.am - 1) * orbit.radiusearthkm) > DECAYED_KM:
            unusable[index] = "decayed"
        else:
            angles = np.degrees([orbit.inclo, orbit.Om, orbit.om + orbit.mm]) % 360 % 360
            rows[index] = altitude_km, *angles
        if (other := newest.setdefault(item.catalogue_number, index)) != index:
            older, newest[item.catalogue_number] = sorted((other, index), key=epochs.__getitem__)
            unusable[older] = "listed again with a later epoch"
    return MeanElements(*rows.T), unusable
