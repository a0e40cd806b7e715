"""What anyone can work out from the clock: positions, delays, and which links are on."""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from miniorbit.arrays import Bools, Floats
from miniorbit.scenario import Scenario
from miniorbit.space._switching import Switching
from miniorbit.space.assembly import constellation_of
from miniorbit.space.constellation import ATMOSPHERE_KM as ATMOSPHERE_KM
from miniorbit.space.constellation import LIGHT_KM_PER_MS, NOBODY, Constellation
from miniorbit.space.graph import Search, scipy_search


@dataclass(frozen=True)
class LinkStates:
    """The inter-satellite links during one step: a row per satellite, a column per ISL port."""

    up: Bools
    warned: Bools
    """Still up, but about to shut down."""
    delay_ms: Floats
    """At the start of the step."""


class Ephemeris:
    """Predicts the satellites' positions and the state of their links at any time.

    Times are scenario seconds. Links switch and terminals hand over only between steps.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.search: Search = scipy_search
        """The shortest-path search. An engine may replace it with a faster search."""
        motion, settings = scenario.motion, scenario.constellation
        self.constellation: Constellation = constellation_of(scenario)
        self.step_s = motion.step_s
        self._speed = motion.orbit_speed
        self._start_s = scenario._start_orbit_s
        self._switching = [
            Switching(part, settings.shutdown_latitude_deg, self.step_s, self.orbit_s)
            for part in self.constellation.parts
        ]
        self._warning_steps = math.ceil(settings.shutdown_warning_s / self.step_s - 1e-9)
        self._make_caches()

    def _make_caches(self) -> None:
        self.positions_km = lru_cache(16)(self._positions_km)
        self.links: Callable[[int], LinkStates] = lru_cache(8)(self._links)
        self._possible = lru_cache(self._warning_steps + 10)(self._links_possible)

    @cached_property
    def long_hop_s(self) -> float:
        """The delay of a long link: the 90th percentile, as gaps in a real fleet make outliers."""
        wired = self.delays_ms(0)[self.constellation.neighbours != NOBODY]
        return float(np.quantile(wired, 0.9)) / 1000 if len(wired) else 0.0

    @cached_property
    def crossing_s(self) -> float:
        """About the longest that a message takes from one satellite to another."""
        return self.constellation.hops_across * self.long_hop_s

    def of_shell(self, shell: int) -> "Ephemeris":
        """The orbits of one shell alone, with its satellites numbered from 0."""
        if len(self.constellation.parts) == 1:
            return self
        other = copy.copy(self)
        other.constellation = self.constellation.parts[shell]
        other._switching = [self._switching[shell]]
        other._make_caches()
        return other

    def watching(self, shell: int) -> "Ephemeris":
        """The same orbits, in which the links of all other shells are taken to be always up.

        A controller needs no more, and this spares it work whenever those links change.
        """
        other, own = copy.copy(self), self.of_shell(shell)
        rows = slice(*self.constellation.first_satellites[shell : shell + 2])
        wired, delay_ms = self.constellation.neighbours != NOBODY, self.delays_ms(0)

        def links(step: int) -> LinkStates:
            states, true = (
                LinkStates(wired.copy(), np.zeros_like(wired), delay_ms.copy()),
                own.links(step),
            )
            states.up[rows], states.warned[rows] = true.up, true.warned
            states.delay_ms[rows] = true.delay_ms
            return states

        other.links = lru_cache(8)(links)
        return other

    def in_steps_of(self, orbit_s: float) -> "Ephemeris":
        """The same orbits from the same start, at their true speed, in steps of this length."""
        other = copy.copy(self)
        other.step_s, other._speed = orbit_s, 1
        other._make_caches()
        return other

    def orbit_s(self, time_s: float) -> float:
        """Converts scenario time to orbit time, which has its own start and speed."""
        return self._start_s + self._speed * time_s

    def delays_ms(self, time_s: float) -> Floats:
        """(satellites, 4): each ISL's propagation delay; meaningless for an unwired port."""
        here = self.positions_km(time_s)
        span = here[self.constellation.neighbours] - here[:, None]
        delays: Floats = np.sqrt(np.einsum("spx,spx->sp", span, span)) / LIGHT_KM_PER_MS
        return delays

    def _positions_km(self, time_s: float) -> Floats:
        return self.constellation.positions_km(self.orbit_s(time_s))

    def _links(self, step: int) -> LinkStates:
        up = self._possible(step) & self._possible(step + 1)
        ahead = [self._possible(step + 2 + later) for later in range(self._warning_steps)]
        return LinkStates(up, up & ~np.all(ahead, axis=0), self.delays_ms(step * self.step_s))

    def _links_possible(self, step: int) -> Bools:
        return self.links_possible_at(step * self.step_s)

    def links_possible_at(self, time_s: float) -> Bools:
        """(satellites, 4): which links are wired, clear of the atmosphere and not shut down."""
        here_km, firsts = self.positions_km(time_s), self.constellation.first_satellites
        shells = zip(self._switching, itertools.pairwise(firsts), strict=True)
        return np.concatenate(
            [shell.on_at(time_s, here_km[slice(*rows)]) for shell, rows in shells]
        )
