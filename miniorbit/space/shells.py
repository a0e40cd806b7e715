"""Sorts a real fleet into shells, and says why an object belongs to none.

Working satellites hold their altitude and inclination closely, so they form *layers*: dense spots
among the objects that are on their way up or down. A shell is a layer together with the small
layers next to it. A fleet that holds no altitude is sorted in the same way at a coarser scale.
"""

from dataclasses import dataclass

import numpy as np

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.space.mean_elements import MeanElements, Shell, off_station, split_at_gaps
from miniorbit.space.planes import OFF_STATION_KM, SMALLEST_PLANE, arrange, find_planes

SCALES = ((1.5, 0.03), (6, 0.15), (40, 2))
"""Half the size of the window in which a layer is looked for, in km and degrees, finest first."""
MOST_GROWTH = 4  # a window that must grow more than this has found no layer
FAMILY_GAP_DEG = 1  # objects further apart in inclination are sorted separately
SMALLEST_LOOSE_SHELL = 12
SAME_SHELL_KM, SMALL_LAYER_KM, STEP_KM = 3, 6, 10
SAME_SHELL_DEG, STEP_DEG = 0.04, 0.1
ODD_ONE_DEG = 0.25  # how far off its shell's inclination a satellite may be, if it alone is


@dataclass
class Layer:
    """Objects of one altitude and inclination."""

    members: Ints
    low: Floats
    high: Floats
    """The altitude and inclination at the two corners of the box that holds most members."""
    is_one_plane: bool

    def gap_to(self, other: "Layer") -> Floats:
        """How far apart two layers are, in km and in degrees."""
        return np.maximum(np.maximum(self.low - other.high, other.low - self.high), 0)


def find_shells(elements: MeanElements, objects: Ints) -> list[Shell]:
    """Groups objects into shells. The largest comes first, and those of a single plane last."""
    shells = []
    for family in split_at_gaps(objects, elements.inclination_deg, FAMILY_GAP_DEG):
        trials = []
        for scale in SCALES:
            trials.append(_shells_at(elements, family, np.array(scale)))
            if 2 * _count(trials[-1]) >= len(family):
                break
        shells += max(trials[::-1], key=_count)
    shells.sort(key=lambda shell: (len(shell.planes) == 1 and shell.is_grid, -shell.size))
    largest = max((shell.size for shell in shells), default=0)
    return [s for s in shells if s.is_grid or s.size >= min(SMALLEST_LOOSE_SHELL, largest)]


def reason_for_absence(
    elements: MeanElements, shells: list[Shell], chosen: Shell
) -> dict[int, str]:
    """Says, for each object that is not in the chosen shell, why it is left out."""
    reasons = dict.fromkeys(range(len(elements.altitude_km)), "another orbit")
    alike = abs(elements.inclination_deg - chosen.inclination_deg) < 0.4
    for index in np.flatnonzero(alike).tolist():
        reasons[index] = off_station(elements.altitude_km[index] - chosen.altitude_km)
    for number, shell in enumerate(shells):
        members = np.concatenate(shell.planes).tolist()
        if shell is chosen:
            for index in members:
                del reasons[index]
        elif len(shell.planes) > 1:  # a single plane is a launch on its way, or parked spares
            reasons |= dict.fromkeys(members, f"shell {number}")
    return reasons | chosen.left_out


def _count(shells: list[Shell]) -> int:
    """How many objects are in shells, leaving out small groups that may be together by chance."""
    return sum(s.size for s in shells if s.is_grid or s.size >= SMALLEST_LOOSE_SHELL)


def _shells_at(elements: MeanElements, family: Ints, window: Floats) -> list[Shell]:
    points = np.column_stack([elements.altitude_km, elements.inclination_deg])
    layers = _layers(elements, points, family, window)
    shells = _join(layers)
    # An object that is changing its slot flies a little above or below its layer.
    strays = np.setdiff1d(family, [n for layer in layers for n in layer.members.tolist()])
    tilts = np.sort(points[family, 1])
    alike = np.diff(np.searchsorted(tilts, points[:, 1, None] + [-0.02, 0.02]))[:, 0]
    tilt_reach = np.where(alike < SMALLEST_PLANE, ODD_ONE_DEG, SAME_SHELL_DEG)
    arranged: list[Shell] = []
    for parts in shells:
        near = _around(parts, points[strays], OFF_STATION_KM, tilt_reach[strays])
        members = np.concatenate([strays[near], *(layer.members for layer in parts)])
        strays, stepped = strays[~near], all(layer.is_one_plane for layer in parts)
        shell = arrange(elements, members, stepped=stepped)
        # Launches pause at some altitudes on their way up. Such a layer is small and blurred.
        around = (
            len(members) + _around(parts, points[strays], SMALL_LAYER_KM, tilt_reach[strays]).sum()
        )
        if not arranged or 20 * shell.size >= arranged[0].size or shell.size >= 0.9 * around:
            arranged.append(shell)
    return arranged


def _around(layers: list[Layer], points: Floats, reach_km: float, reach_deg: Floats) -> Bools:
    """Which of these altitudes and inclinations are within reach of any of the layers."""
    reach = np.column_stack([np.full(len(points), reach_km), reach_deg])
    inside = [(layer.low - reach <= points) & (points <= layer.high + reach) for layer in layers]
    near: Bools = np.any([corner.all(axis=1) for corner in inside], axis=0)
    return near


def _layers(elements: MeanElements, points: Floats, objects: Ints, window: Floats) -> list[Layer]:
    """Takes out the densest spot, again and again. The largest layer comes first."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    scaled, layers = points[objects] / window, list[Layer]()
    crowd = KDTree(scaled).query_ball_point(scaled, 1, p=np.inf, return_length=True)
    free, untried = np.ones(len(objects), bool), np.ones(len(objects), bool)
    smallest = np.clip(crowd.max() / 50, SMALLEST_PLANE, 2 * SMALLEST_LOOSE_SHELL)
    for seed in np.argsort(-crowd, kind="stable")[: (crowd >= smallest).sum()]:
        if not (untried[seed] and free[seed]):
            continue
        untried &= (abs(scaled - scaled[seed]) > 1).any(axis=1)
        centre, reach = scaled[seed], np.ones(2)
        for _ in range(8):  # the window follows the members, and grows if they fill it
            inside = free & (abs(scaled - centre) <= reach).all(axis=1)
            centre = np.median(scaled[inside], axis=0)
            reach = np.maximum(5 * np.median(abs(scaled[inside] - centre), axis=0), 1)
            if reach.max() > MOST_GROWTH:
                break
        if reach.max() <= MOST_GROWTH and inside.sum() >= smallest:
            free &= ~inside
            low, high = np.quantile(points[members := objects[inside]], [0.1, 0.9], axis=0)
            planes = find_planes(elements, members)
            layers.append(Layer(members, low, high, planes is not None and len(planes) <= 2))
    return sorted(layers, key=lambda layer: -len(layer.members))


def _join(layers: list[Layer]) -> list[list[Layer]]:
    """Groups layers into shells. A small layer joins the nearest shell, but never ties two."""
    shells: list[list[Layer]] = []
    waiting = list(layers)
    while waiting:
        layer = waiting.pop(0)
        near = [shell for shell in shells if any(_belongs(layer, other) for other in shell[:1])]
        if near:
            min(near, key=lambda shell: layer.gap_to(shell[0])[0]).append(layer)
            continue
        shells.append(shell := [layer])
        for step in shell:  # it grows meanwhile
            further = [other for other in waiting if _is_next_step(step, other)]
            waiting = [other for other in waiting if not any(other is new for new in further)]
            shell += further
    return shells


def _belongs(layer: Layer, larger: Layer) -> bool:
    """Whether a layer is part of a larger one's shell, as spares that fly just below it are."""
    apart_km, apart_deg = layer.gap_to(larger)
    is_small = 4 * len(layer.members) <= len(larger.members)
    return bool(
        apart_deg <= SAME_SHELL_DEG and apart_km <= (SMALL_LAYER_KM if is_small else SAME_SHELL_KM)
    )


def _is_next_step(layer: Layer, other: Layer) -> bool:
    """Whether two layers are planes of one shell. OneWeb's planes are each 4 km above the last."""
    sizes = sorted((len(layer.members), len(other.members)))
    alike = layer.is_one_plane and other.is_one_plane and 3 * sizes[0] >= sizes[1]
    return alike and bool((layer.gap_to(other) <= (STEP_KM, STEP_DEG)).all())
