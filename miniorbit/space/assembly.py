"""Builds a scenario's constellation: its shells, and the pattern of their links."""

from functools import partial

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.errors import InputError
from miniorbit.files.cache import read_once
from miniorbit.files.isls import read_isls
from miniorbit.scenario import Scenario
from miniorbit.scenario._plugin_files import is_plugin
from miniorbit.scenario.constellation import MAX_SATELLITES, Isls
from miniorbit.scenario.load import complaint
from miniorbit.space import link_patterns
from miniorbit.space._link_rules import LinkRule, Offsets, Shell, as_neighbours
from miniorbit.space._plugins import Asker, Plugin, WrongAnswerError
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.fleet import fleets_of
from miniorbit.space.walker import Walker


class SeveralShells(Constellation):
    """Shells side by side, with no links between them.

    Each shell's satellites and planes are numbered after those of the shell before.
    """

    def __init__(self, parts: list[Constellation]) -> None:
        satellites = np.cumsum([0, *(part.size for part in parts)]).tolist()
        planes = np.cumsum([0, *(part.planes for part in parts)]).tolist()
        neighbours = [
            np.where(part.neighbours == NOBODY, NOBODY, part.neighbours + first)
            for part, first in zip(parts, satellites, strict=False)
        ]
        super().__init__(
            np.concatenate([p.plane + first for p, first in zip(parts, planes, strict=False)]),
            np.concatenate([part.slot for part in parts]),
            np.concatenate(neighbours),
            has_seam=False,
        )
        self.parts, self.first_satellites = parts, satellites
        self.shell = np.repeat(np.arange(len(parts)), np.diff(satellites))
        self.between_planes = np.concatenate([part.between_planes for part in parts])
        self.hops_across = max(part.hops_across for part in parts)
        self.period_s = max(parts, key=lambda part: part.size).period_s

    def positions_km(self, orbit_s: float) -> Floats:
        return np.concatenate([part.positions_km(orbit_s) for part in self.parts])

    def normals(self, orbit_s: float) -> Floats:
        return np.concatenate([part.normals(orbit_s) for part in self.parts])

    def seam_longitude_rad(self, orbit_s: float) -> float:
        raise TypeError("each shell has a seam of its own; ask one of `parts`")


def constellation_of(scenario: Scenario) -> Constellation:
    """Returns the scenario's constellation. Raises InputError if it cannot be built."""
    settings, parts = scenario.constellation, list[Constellation]()
    if settings.orbits_file is None:
        parts += map(Walker, shells := settings.walker_shells())
    else:
        parts += fleets_of(scenario)
        shells = [settings] * len(parts)
    if sum(part.size for part in parts) > MAX_SATELLITES:
        raise InputError(
            f"{settings.orbits_file}: the shells have over {MAX_SATELLITES:,} satellites"
        )
    for index, (part, shell) in enumerate(zip(parts, shells, strict=True)):
        try:
            _apply_link_rule(scenario, shell.isls, index, sum(p.size for p in parts[:index]), part)
        except ValueError as error:  # the offsets do not fit the shell
            own = ("shells", index) if shell.isls != settings.isls else ()
            raise complaint(scenario, ("constellation", *own, "isls"), str(error)) from None
    if file := settings.isls_file:
        whole, listed = SeveralShells(parts), read_once(read_isls, file, scenario.encoding)
        neighbours = link_patterns.from_list(file, listed, whole)
        for part, first in zip(parts, whole.first_satellites, strict=False):
            part.rewire(np.maximum(neighbours[first : first + part.size] - first, NOBODY))
    return parts[0] if len(parts) == 1 else SeveralShells(parts)


def _apply_link_rule(
    scenario: Scenario, isls: Isls, number: int, first_satellite: int, part: Constellation
) -> None:
    """Gives the shell with this number the rule that `isls` names, and the rule's pattern."""

    def checked(answer: object) -> Ints:
        neighbours = as_neighbours(part, answer)
        if is_plugin(isls) and not scenario.relays and (neighbours == NOBODY).all():
            raise WrongAnswerError('returned no links; for none, set constellation.isls = "none"')
        return neighbours

    rule: Asker[LinkRule]
    if isinstance(isls, list) or isls == "none":
        rule = Asker(Offsets(isls if isinstance(isls, list) else []))
    elif isls == "grid":
        rule = Asker(LinkRule())
    else:
        rule = Plugin(scenario, isls, LinkRule, f"link rule {number}")
    part._link_rule = rule
    if rule.has("pattern"):
        shell = partial(Shell, number, first_satellite, part, scenario._start_orbit_s)
        neighbours = rule.ask("pattern", shell, checked, f"for shell {number}")
        if not (is_plugin(isls) and np.array_equal(neighbours, part.neighbours)):
            part.rewire(neighbours)
