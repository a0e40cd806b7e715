"""The records that the sorting of a real fleet takes and gives."""

from dataclasses import dataclass, field

import numpy as np

from miniorbit.arrays import Floats, Ints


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
    is_grid: bool = True
    """If not, the satellites fly in no planes, and each of `planes` is a band of nearby nodes."""

    @property
    def size(self) -> int:
        """The number of satellites in the shell's planes."""
        return sum(map(len, self.planes))


def split_at_gaps(objects: Ints, values: Floats, gap: float) -> list[Ints]:
    """Sorts objects by value, and starts a new group wherever values differ by more than `gap`."""
    ordered = objects[np.argsort(values[objects], kind="stable")]
    groups = np.split(ordered, np.flatnonzero(np.diff(values[ordered]) > gap) + 1)
    return [group for group in groups if len(group)]


def from_widest_gap(degrees: Floats, members: Ints) -> Floats:
    """Measures angles from the member that follows the widest gap between the members."""
    ordered = np.sort(degrees[members])
    first = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - 360))]
    shifted: Floats = (degrees - first) % 360
    return shifted


def off_station(above_km: float) -> str:
    """The reason for leaving out an object that is this far above its shell."""
    return "above its shell" if above_km > 0 else "below its shell: raising, parked or sinking"
