"""Chooses each terminal's satellite, step by step."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.ground import seam
from miniorbit.ground._handover_rules import LOOKS_PER_ORBIT as LOOKS_PER_ORBIT
from miniorbit.ground._handover_rules import Candidates, Moment, Pairs, as_choice, handover_rule
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.space._plugins import as_flags
from miniorbit.space.constellation import EARTH_RADIUS_KM, NOBODY
from miniorbit.space.ephemeris import Ephemeris

# A make-before-break handover has three equal phases. In the first, the controllers learn of the
# new link. Then the terminal sends through it and everybody routes to it. In the last, what is
# still under way arrives over the old link.
SWITCH_SHARE = 1 / 3
RELEASE_SHARE = 2 / 3
BATCH = 1000  # terminals compared with all satellites at a time, to bound memory
LASTING_RANK, BEST_RANK = 2, 3
PASSES_BEFORE, STEPS_PER_PASS = 3, 8  # the length and resolution of the warm-up before time 0


class Change(NamedTuple):
    """A terminal's handover from satellite `old` to satellite `new`."""

    time_s: float
    terminal: int
    old: int
    """NOBODY when coverage begins."""
    new: int
    """NOBODY when coverage ends, or an antenna goes idle."""
    overlap_s: float
    """How long the old link stays up; 0 if it cannot be kept."""


class HandoverPlanner:
    """Decides when each terminal hands over, and to which satellite.

    A terminal keeps its satellite until that satellite is about to set, or the terminal's area
    changes sides of the seam. It then prefers a satellite on its area's side. Among the satellites
    of the best rank, the scenario's handover rule chooses. The rule may also move a terminal early.
    """

    def __init__(
        self,
        scenario: Scenario,
        ephemeris: Ephemeris,
        terminals: Terminals,
        demand: Callable[[float], Floats],
    ) -> None:
        """`demand(time_s)` gives what each terminal receives, as a share of a downlink's rate."""
        self._ephemeris, self._terminals, self._demand_at = ephemeris, terminals, demand
        self._scenario = scenario
        self._rule, self._overlap_s = handover_rule(scenario), scenario.ground.handover_overlap_s
        self._reconsiders = self._rule.has("reconsider")
        self._needs_loads = scenario.ground.handover not in ("highest", "longest")
        self._demand: Floats = np.zeros(terminals.size)
        self._scenario_s_per_s = 1.0  # the warm-up's times are orbit times
        self._everyone, self._best_rank = terminals.dishes, BEST_RANK
        self._shells = list(map(ephemeris.of_shell, range(len(ephemeris.constellation.parts))))
        self._overlap_ends_s = np.full(terminals.size, -np.inf)
        self._home: dict[int, Ints] = {}  # for each shell with a seam: the terminals' home planes
        self._load = np.zeros(ephemeris.constellation.size + 1)  # index -1 is for NOBODY
        self.serving: Ints = np.full(terminals.size, NOBODY)
        self.closed: Bools = np.zeros(terminals.size, bool)
        """The terminals that the weather keeps from every satellite."""
        slot_s = scenario.access.reconfiguration_s if scenario.access.is_on else None
        self._slot_steps = round((slot_s or 0) / ephemeris.step_s)
        # For each terminal, the satellite that a reconfiguration makes it leave, if there is one.
        self._satellite_to_leave = np.full(terminals.size, NOBODY)

    def plan(self, step: int, alive: Bools, failure_s: float | None = None) -> list[Change]:
        """Chooses the terminals' satellites and returns the handovers. Call it at each step.

        Between steps, pass the time of a failure as `failure_s`. Only terminals that have no usable
        satellite then hand over.
        """
        ephemeris, areas = self._ephemeris, self._terminals.area
        self._step, self._alive = step, alive
        now = step * ephemeris.step_s if failure_s is None else failure_s
        for number, shell in enumerate(self._shells):
            if shell.constellation.has_seam:
                sides = seam.sides(shell, step, areas)
                self._home[number] = seam.home_planes(shell, step, areas, sides)
        begins = step == 0 and failure_s is None and self._scenario.motion.orbit_speed > 0
        if begins:
            self.serving = self._serving_before()
        self._satellite_to_leave = self._to_leave(step if failure_s is None else 0)
        changes = self._hand_over(now, (self._overlap_ends_s <= now + 1e-9) & (failure_s is None))
        changes += self._attach_computers(now)
        if begins:  # the run knows nothing of the links before it
            self._overlap_ends_s[:] = now
            first = enumerate(self.serving.tolist())
            return [
                Change(now, terminal, NOBODY, new, 0.0) for terminal, new in first if new != NOBODY
            ]
        return changes

    def _attach_computers(self, now: float) -> list[Change]:
        """A computer on board is attached to its own satellite whenever that satellite works."""
        computers, carriers = self._terminals._computers, self._terminals._carriers
        old, new = self.serving[computers], np.where(self._alive[carriers], carriers, NOBODY)
        self.serving[computers] = new
        rows = np.column_stack([computers, old, new])[old != new].tolist()
        return [Change(now, computer, was, satellite, 0.0) for computer, was, satellite in rows]

    def _to_leave(self, step: int) -> Ints:
        """At a reconfiguration, a share of the terminals with an access link change satellite."""
        leaves = np.zeros(len(self.serving), bool)
        if self._slot_steps and step and not step % self._slot_steps:
            draws = self._scenario.random(f"access changes {step}").random(len(leaves))
            leaves = draws < (self._scenario.access.satellite_change_share or 0)
        return np.where(leaves & self._terminals.has_access_link, self.serving, NOBODY)

    def _hand_over(self, now: float, free: Bools) -> list[Change]:
        """A terminal that is not `free` hands over only if it has no usable satellite."""
        if self._needs_loads:
            self._demand = self._demand_at(now)
            self._load[:] = 0
            np.add.at(self._load, self.serving[self._everyone], self._demand[self._everyone])
        changes, rank = self._improve(now, free, self._everyone)
        if self._reconsiders:
            free[[change.terminal for change in changes]] = False
            changes += self._reconsider(now, np.flatnonzero(free & np.isfinite(rank)), rank)
        return changes

    def _improve(self, now: float, free: Bools, terminals: Ints) -> tuple[list[Change], Floats]:
        """Moves terminals to satellites of a better rank. Also returns the ranks before that."""
        rank = np.full(len(self.serving), -np.inf)
        rank[terminals] = self._rank(terminals, self.serving[terminals])
        rank[self.serving == NOBODY] = -np.inf
        looking = terminals[((free & (rank < self._best_rank)) | np.isinf(rank))[terminals]]
        changes = []
        for start in range(0, len(looking), BATCH):
            batch = looking[start : start + BATCH]
            pairs, best_rank = self._candidates(batch)
            moves = (best_rank > rank[batch]) | np.isinf(rank[batch])
            best = np.full(len(batch), NOBODY)
            pairs = pairs.where(moves[np.searchsorted(batch, pairs.terminal)])
            best[moves & np.isfinite(best_rank)] = self._choose(now, pairs)
            moves &= best != self.serving[batch]
            changes += self._move(now, batch[moves], best[moves])
        return changes, rank

    def _serving_before(self) -> Ints:
        """The satellites that the terminals hold at time 0, after a few passes in coarse steps.

        If every terminal began on its highest satellite, almost none would hand over for a while.
        """
        scenario, constellation = self._scenario, self._ephemeris.constellation
        radius_km = np.linalg.norm(self._ephemeris.positions_km(0), axis=1).mean()
        mask = np.radians(scenario.ground.terminal_elevation_deg)
        half_pass = np.arccos(EARTH_RADIUS_KM / radius_km * np.cos(mask)) - mask
        if (range_km := scenario.ground.max_range_km) is not None:
            sides_km2 = EARTH_RADIUS_KM**2 + radius_km**2 - range_km**2
            cosine = np.clip(
                sides_km2 / (2 * EARTH_RADIUS_KM * radius_km), EARTH_RADIUS_KM / radius_km, 1
            )
            half_pass = np.arccos(cosine)
        coarse = self._ephemeris.in_steps_of(
            constellation.period_s * half_pass / np.pi / STEPS_PER_PASS
        )
        earlier = HandoverPlanner(
            scenario, coarse, self._terminals, lambda _: np.zeros(len(self.serving))
        )
        earlier._overlap_s = earlier._slot_steps = 0
        earlier._rule, earlier._scenario_s_per_s = self._rule, 1 / scenario.motion.orbit_speed
        for step in range(-PASSES_BEFORE * STEPS_PER_PASS, 0):
            earlier.plan(step, np.ones(constellation.size, bool))
        return earlier.serving

    def _reconsider(self, now: float, terminals: Ints, rank: Floats) -> list[Change]:
        """Lets the rule move terminals that could stay. The largest demand comes first."""
        if not len(terminals):
            return []
        moment, serving = self._moment(now), self.serving[terminals]
        height = self._terminals.elevation_sine(terminals, moment.positions_km[serving])
        question = partial(Candidates, moment, Pairs(terminals, serving, height))
        check = partial(as_flags, count=len(terminals), item="terminal")
        terminals = terminals[self._rule.ask("reconsider", question, check, _when(moment))]
        found = []
        for start in range(0, len(terminals), BATCH):
            pairs, best_rank = self._candidates(batch := terminals[start : start + BATCH])
            is_no_worse = best_rank >= rank[batch]
            found.append(pairs.where(is_no_worse[np.searchsorted(batch, pairs.terminal)]))
        if not found:
            return []
        pairs = Pairs(*map(np.concatenate, zip(*found, strict=True)))
        pairs = pairs.where(np.argsort(-self._demand[pairs.terminal], kind="stable"))
        terminals, chosen = pairs.terminal[pairs.starts()], self._choose(now, pairs)
        moves = chosen != self.serving[terminals]
        return self._move(now, terminals[moves], chosen[moves])

    def _choose(self, now: float, pairs: Pairs) -> Ints:
        """The rule's satellite for each terminal of these pairs."""
        if not len(pairs.terminal):
            return pairs.satellite
        moment = self._moment(now)
        question, check = partial(Candidates, moment, pairs), partial(as_choice, moment, pairs)
        return self._rule.ask("choose", question, check, _when(moment))

    def _moment(self, now: float) -> Moment:
        ephemeris, step_began_s = self._ephemeris, self._step * self._ephemeris.step_s
        return Moment(
            float(now * self._scenario_s_per_s),
            ephemeris.orbit_s(step_began_s),
            ephemeris.positions_km(step_began_s),
            ephemeris,
            self._terminals,
            self.serving,
            self._demand,
            self._load,
        )

    def _height(self, terminals: Ints, satellites: Ints, time_s: float) -> Floats:
        """The sine of each satellite's elevation; minus infinity if out of view or failed."""
        positions = self._ephemeris.positions_km(time_s).take(satellites, axis=0)
        height = self._terminals.elevation_sine(terminals, positions)
        height[self.closed[terminals] | ~self._alive[satellites]] = -np.inf
        return height

    def _rank(self, terminals: Ints, satellites: Ints, *, are_in_view: bool = False) -> Floats:
        """Scores each pair of a terminal and a satellite; higher is better.

        A satellite gets 2 for staying in view long enough for a handover after this step, plus 1
        for being on the right side of the seam. It gets minus infinity unless it is in view
        throughout the step. Under an access link's slots, it must stay until the next slot.
        `are_in_view` says that all the satellites are in view when the step begins.
        """
        begin_s, end_s = (step * self._ephemeris.step_s for step in (self._step, self._step + 1))
        begin = are_in_view or np.isfinite(self._height(terminals, satellites, begin_s))
        later = end = np.isfinite(self._height(terminals, satellites, end_s))
        if self._overlap_s:
            later = np.isfinite(self._height(terminals, satellites, end_s + self._overlap_s))
        if self._slot_steps:
            until_s = (
                (self._step // self._slot_steps + 1) * self._slot_steps * self._ephemeris.step_s
            )
            lasts = np.isfinite(self._height(terminals, satellites, until_s + self._overlap_s))
            slotted = (self._terminals.has_access_link | self._terminals.is_antenna)[terminals]
            later = later & (lasts | ~slotted)
        constellation, on_side = self._ephemeris.constellation, np.ones(len(terminals))
        for shell, home in self._home.items():
            inside = (constellation.shell[satellites] == shell) & (satellites != NOBODY)
            within = satellites[inside] - constellation.first_satellites[shell]
            on_side[inside] = seam.same_side(self._shells[shell], home[terminals[inside]], within)
        is_to_be_left = satellites == self._satellite_to_leave[terminals]
        rank = LASTING_RANK * later + on_side - 0.5 * is_to_be_left
        return np.where(begin & end, rank, -np.inf)

    def _candidates(self, batch: Ints) -> tuple[Pairs, Floats]:
        """The satellites of each terminal's best rank, and that rank."""
        time_s = self._step * self._ephemeris.step_s
        positions = self._ephemeris.positions_km(time_s)
        row, satellite = self._terminals.above_horizon(batch, positions)
        terminal = batch[row]
        height = self._height(terminal, satellite, time_s)
        in_view = np.isfinite(height)
        terminal, satellite, height = terminal[in_view], satellite[in_view], height[in_view]
        rank = self._rank(terminal, satellite, are_in_view=True)
        row, best_rank = row[in_view], np.full(len(batch), -np.inf)
        np.maximum.at(best_rank, row, rank)
        is_best = (rank == best_rank[row]) & np.isfinite(rank)
        return Pairs(terminal, satellite, height).where(is_best), best_rank

    def _move(self, time_s: float, terminals: Ints, new: Ints) -> list[Change]:
        old = self.serving[terminals]
        overlap_s = np.zeros(len(terminals))
        if self._overlap_s:
            lasts = np.isfinite(self._height(terminals, old, time_s + self._overlap_s))
            # An antenna that goes idle also needs time to pass its traffic to the other antennas.
            has_successor = (new != NOBODY) | self._terminals.is_antenna[terminals]
            overlap_s[(old != NOBODY) & has_successor & lasts] = self._overlap_s
        self.serving[terminals] = new
        self._overlap_ends_s[terminals] = time_s + overlap_s
        if self._needs_loads:
            demand = self._demand[terminals] * ~self._terminals.is_antenna[terminals]
            np.subtract.at(self._load, old, demand)
            np.add.at(self._load, new, demand)
        columns = (terminals.tolist(), old.tolist(), new.tolist(), overlap_s.tolist())
        return list(map(partial(Change, time_s), *columns))


def _when(moment: Moment) -> str:
    return f"at {moment.time_s:g} s" + " (before the run begins)" * (moment.time_s < 0)
