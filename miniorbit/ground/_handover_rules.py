"""The interface of a handover rule, and the built-in rules."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.errors import some_of
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.space._plugins import (
    Asker,
    Plugin,
    Rule,
    WrongAnswerError,
    as_satellites,
    check_length,
)
from miniorbit.space.ephemeris import Ephemeris

LOOKS_PER_ORBIT = 300  # samples per orbit when estimating how long a satellite stays in view
SLACK = 1e-9  # sums of loads that should be equal differ by less than this


class Moment(NamedTuple):
    """The state of the world when a handover rule is called."""

    time_s: float
    orbit_s: float
    positions_km: Floats
    ephemeris: Ephemeris
    terminals: Terminals
    serving: Ints
    demand: Floats
    """What each terminal receives, as a share of a downlink's rate."""
    load: Floats
    """The sum of that over each satellite's terminals."""


class Pairs(NamedTuple):
    """Terminals with satellites in their view. Each terminal's pairs follow each other."""

    terminal: Ints
    satellite: Ints
    height: Floats
    """The sine of the elevation."""

    def where(self, chosen: Bools | Ints) -> "Pairs":
        """Some of the pairs."""
        return Pairs(self.terminal[chosen], self.satellite[chosen], self.height[chosen])

    def starts(self) -> Ints:
        """The index of each terminal's first pair."""
        is_first = np.ones(len(self.terminal), bool)
        is_first[1:] = self.terminal[1:] != self.terminal[:-1]
        return is_first.nonzero()[0]


class Candidates:
    """Pairs of a terminal and a satellite in its view. Each array has an item for each pair.

    The exception is `terminals`, which lists each terminal once. A rule should read the arrays
    during its call, because most of them are worked out only when they are first read.
    """

    def __init__(self, moment: Moment, pairs: Pairs) -> None:
        self._moment, self._pairs, self._starts = moment, pairs, pairs.starts()
        self.time_s = moment.time_s
        self.terminals: Ints = pairs.terminal[self._starts]
        self.terminal: Ints = pairs.terminal.copy()
        self.satellite: Ints = pairs.satellite.copy()
        self.current: Ints = moment.serving[pairs.terminal]
        """The satellite that the terminal has now, or -1."""

    def __len__(self) -> int:
        return len(self._pairs.terminal)

    def best(self, scores: ArrayLike) -> Ints:
        """Returns, for each of `terminals`, the satellite with the highest score.

        `scores` has a number for each pair. A tie goes to the satellite that is higher in the sky.
        """
        values = np.asarray(scores, float)
        if values.shape != (len(self),):
            wanted = f"a score for each pair, the shape ({len(self)},)"
            raise ValueError(f"best() needs {wanted}, and not {values.shape}")
        if np.isnan(values).any():
            raise ValueError("best() was given NaN as a score")
        turn = np.searchsorted(self._starts, np.arange(len(self)), "right")
        order = np.lexsort((-self._pairs.height, -values, turn))
        return self._pairs.satellite[order[self._starts]]

    @cached_property
    def name(self) -> NDArray[np.str_]:
        """The terminal's name."""
        names = self._moment.terminals.names
        return np.array([names[terminal] for terminal in self._pairs.terminal.tolist()])

    @cached_property
    def latitude_deg(self) -> Floats:
        """The terminal's latitude."""
        return self._moment.terminals.latitude_deg[self._pairs.terminal]

    @cached_property
    def longitude_deg(self) -> Floats:
        """The terminal's longitude."""
        return self._moment.terminals.longitude_deg[self._pairs.terminal]

    @cached_property
    def shell(self) -> Ints:
        """The satellite's shell."""
        return self._moment.ephemeris.constellation.shell[self._pairs.satellite]

    @cached_property
    def plane(self) -> Ints:
        """The satellite's plane."""
        return self._moment.ephemeris.constellation.plane[self._pairs.satellite]

    @cached_property
    def position_km(self) -> Floats:
        """(pairs, 3): the satellite's position, in axes that turn with the Earth."""
        return self._moment.positions_km[self._pairs.satellite]

    @cached_property
    def elevation_deg(self) -> Floats:
        """The satellite's angle above the terminal's horizon."""
        return np.asarray(np.degrees(np.arcsin(np.minimum(self._pairs.height, 1))))

    @cached_property
    def range_km(self) -> Floats:
        """The distance from the terminal to the satellite."""
        moment, (terminal, satellite, _) = self._moment, self._pairs
        sight_km = moment.positions_km[satellite] - moment.terminals.position_km[terminal]
        return np.asarray(np.linalg.norm(sight_km, axis=1))

    @cached_property
    def in_view_orbit_s(self) -> Floats:
        """How much longer the satellite stays in view, in orbit time, and at most for one orbit."""
        moment, (terminal, satellite, _) = self._moment, self._pairs
        constellation, orbit_s = moment.ephemeris.constellation, moment.orbit_s
        looks, in_view = np.zeros(len(self)), np.ones(len(self), bool)
        while in_view.any() and looks.max() < LOOKS_PER_ORBIT:
            orbit_s += constellation.period_s / LOOKS_PER_ORBIT
            positions = constellation.positions_km(orbit_s)[satellite]
            in_view &= np.isfinite(moment.terminals.elevation_sine(terminal, positions))
            looks += in_view
        return looks * (constellation.period_s / LOOKS_PER_ORBIT)

    @cached_property
    def terminals_served(self) -> Ints:
        """How many terminals the satellite has now. Relaying gateways' antennas do not count."""
        moment = self._moment
        serving = moment.serving[moment.terminals.dishes]
        counts = np.bincount(serving[serving >= 0], minlength=len(moment.positions_km))
        return counts[self._pairs.satellite]

    @cached_property
    def demand_share(self) -> Floats:
        """What the running sessions send to the terminal, as a share of a downlink's rate."""
        return self._moment.demand[self._pairs.terminal]

    @cached_property
    def load_share(self) -> Floats:
        """What they send to all of the satellite's terminals, as a share of its downlink's rate."""
        return self._moment.load[self._pairs.satellite]


class HandoverRule(Rule):
    """Decides which satellite a terminal takes, and when. Override one method or both."""

    def choose(self, candidates: Candidates) -> ArrayLike:
        """Returns a satellite for each of `candidates.terminals`, from among its candidates.

        The default is the highest in the sky.
        """
        return candidates.best(candidates.elevation_deg)

    def reconsider(self, links: Candidates) -> ArrayLike:
        """Returns True for each terminal that shall choose again, although it need not.

        It is called at each step. `links` pairs each terminal that is free to hand over with its
        present satellite. The default is all False.
        """
        return np.zeros(len(links), bool)


class Longest(HandoverRule):
    """Takes the satellite that stays in view longest."""

    def choose(self, candidates: Candidates) -> ArrayLike:
        return candidates.best(candidates.in_view_orbit_s)


class LeastLoad(HandoverRule):
    """Takes the satellite with the least load on its downlink, and leaves an overloaded one."""

    def __init__(self, overload: float) -> None:
        self._overload = overload + SLACK

    def reconsider(self, links: Candidates) -> ArrayLike:
        return (links.demand_share > 0) & (links.load_share > self._overload)

    def choose(self, candidates: Candidates) -> ArrayLike:
        if not (candidates.satellite == candidates.current).any():  # they all must move
            return candidates.best(-candidates.load_share.round(6))
        # One terminal moves at a time, so that the next one sees the loads that result.
        load = np.zeros(max(candidates.satellite.max(), candidates.current.max()) + 1)
        load[candidates.satellite] = candidates.load_share
        chosen, starts = [], np.flatnonzero(np.diff(candidates.terminal, prepend=-1)).tolist()
        for first, end in zip(starts, [*starts[1:], len(candidates)], strict=True):
            options, height = candidates.satellite[first:end], candidates.elevation_deg[first:end]
            best = options[np.lexsort((-height, load[options].round(6)))[0]]
            current, demand = candidates.current[first], candidates.demand_share[first]
            moves = self._overload < load[current] > load[best] + demand + SLACK
            if moves:
                load[current] -= demand
                load[best] += demand
            chosen.append(best if moves else current)
        return chosen


def handover_rule(scenario: Scenario) -> Asker[HandoverRule]:
    """Returns a new instance of the rule that `ground.handover` names."""
    built_in = {
        "highest": HandoverRule(),
        "longest": Longest(),
        "load": LeastLoad(scenario.routing.overload),
    }
    if (name := scenario.ground.handover) in built_in:
        return Asker(built_in[name])
    return Plugin(scenario, name, HandoverRule, "handover rule")


def as_choice(moment: Moment, pairs: Pairs, answer: object) -> Ints:
    """A rule's answer as a satellite for each terminal. Each must be one of its candidates."""
    chosen, starts = as_satellites(answer), pairs.starts()
    check_length(chosen, len(starts), "a satellite for each of candidates.terminals")
    turns = starts.searchsorted(np.arange(len(pairs.terminal)), "right") - 1
    is_chosen = pairs.satellite == chosen[turns]
    for turn in np.flatnonzero(~np.logical_or.reduceat(is_chosen, starts)):
        terminal, satellite = pairs.terminal[starts[turn], None], chosen[turn, None]
        why = "does not exist"
        if 0 <= satellite[0] < len(moment.positions_km):
            height = moment.terminals.elevation_sine(terminal, moment.positions_km[satellite])
            why = "is out of view" if np.isinf(height[0]) else "is in view, but no candidate"
        raise WrongAnswerError(
            f"gave {moment.terminals.names[terminal[0]]} satellite {satellite[0]}, which {why}; "
            f"the candidates are {some_of(pairs.satellite[pairs.terminal == terminal[0]], 12)}"
        )
    return chosen
