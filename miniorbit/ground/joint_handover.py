"""Plans the handovers of terminals and of the gateways' antennas together."""

from collections import Counter
from collections.abc import Callable
from itertools import compress

import numpy as np

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.ground.antennas import Pointing, Sighting
from miniorbit.ground.handover import BATCH, LASTING_RANK, Change, HandoverPlanner
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ephemeris import Ephemeris

FED_RANK = 4  # for a satellite that reaches a gateway; it outweighs the rest of the rank


class JointPlanner(HandoverPlanner):
    """The planner for a scenario whose gateways relay traffic.

    Above all else, a terminal prefers a satellite from which a gateway can be reached. The antennas
    then follow the terminals. If there are too few, the terminals that got none choose again.
    """

    def __init__(
        self,
        scenario: Scenario,
        ephemeris: Ephemeris,
        terminals: Terminals,
        demand: Callable[[float], Floats],
    ) -> None:
        super().__init__(scenario, ephemeris, terminals, demand)
        self.island: Ints = np.zeros(ephemeris.constellation.size, np.int64)
        """Each satellite's island: see antennas.py. Set it before each call of `plan`."""
        self.closing: Ints = np.full(terminals.size, NOBODY)
        """For each antenna that must hold on to a satellite until it sets: that satellite."""
        self._best_rank += FED_RANK
        # For each satellite: whether its island has a link to a gateway in this step, and whether
        # that link lasts long enough for a handover after the step.
        self._reaches_gateway = self._reaches_gateway_later = np.ones(len(self.island), bool)

    def _rank(self, terminals: Ints, satellites: Ints, *, are_in_view: bool = False) -> Floats:
        rank = super()._rank(terminals, satellites, are_in_view=are_in_view)
        now, later = self._reaches_gateway[satellites], self._reaches_gateway_later[satellites]
        soon_cut_off = now & ~later & (rank >= LASTING_RANK - 0.5)
        rank += FED_RANK * now - LASTING_RANK * soon_cut_off
        return rank

    def _hand_over(self, now: float, free: Bools) -> list[Change]:
        sightings, ranks = self._sightings()
        self._note_gateway_reach(sightings, ranks)
        before = self.serving.copy(), self._overlap_ends_s.copy()
        changes = super()._hand_over(now, free.copy())

        pointing, antennas = Pointing(self._terminals.antennas.shape[1]), self._terminals.antennas
        # An antenna stays where it is until its last handover is over.
        gateway, column = np.nonzero(~free[antennas])
        busy = {
            *zip(gateway.tolist(), self.serving[antennas[gateway, column]].tolist(), strict=True)
        }
        for sighting in (sighting for sighting in sightings if sighting[:2] in busy):
            pointing.take(sighting)
        draining = (self.serving == NOBODY) & (self._overlap_ends_s > now + 1e-9)
        for row in np.nonzero(draining[antennas])[0].tolist():
            pointing._reserve(row)
        serving = self.serving[self._everyone]
        users = Counter(self.island[serving[serving != NOBODY]].tolist())
        sizes, setting = np.bincount(self.island).tolist(), self._setting(now, sightings)
        pointing.share_out(sightings, users, sizes, {*serving.tolist()}, setting)
        changes += self._point(now, pointing, draining)
        held = self.serving[every := antennas.ravel()]
        self.closing[every] = np.where(self._sets_soon(every, held), held, NOBODY)

        if left_out := {sighting.island for sighting in sightings} & (users.keys() - pointing.fed):
            again = self._everyone[(serving != NOBODY) & np.isin(self.island[serving], [*left_out])]
            self.serving[again], self._overlap_ends_s[again] = before[0][again], before[1][again]
            chosen = np.array([sighting in pointing.chosen for sighting in sightings])
            self._note_gateway_reach(sightings, np.where(chosen, ranks, -np.inf))
            undone = set(again.tolist())
            changes = [change for change in changes if change.terminal not in undone]
            changes += self._improve(now, free, again)[0]
        return changes

    def _sightings(self) -> tuple[list[Sighting], Floats]:
        """The satellites in view, and their ranks. The best and those in use come first."""
        gateways, time_s = self._terminals.gateways, self._step * self._ephemeris.step_s
        positions, found = self._ephemeris.positions_km(time_s), [np.zeros((2, 0), np.int64)]
        for start in range(0, len(gateways), BATCH):
            row, satellite = self._terminals.above_horizon(gateways[start:][:BATCH], positions)
            seen = np.isfinite(self._height(gateways[start + row], satellite, time_s))
            found.append(np.array([start + row[seen], satellite[seen]]))
        row, satellite = np.concatenate(found, axis=1)
        rank = super()._rank(gateways[row], satellite)
        held = (self.serving[self._terminals.antennas[row]] == satellite[:, None]).any(axis=1)
        order = np.lexsort((-self._height(gateways[row], satellite, time_s), ~held, -rank))
        order = order[np.isfinite(rank[order])]
        columns = (values[order].tolist() for values in (row, satellite, self.island[satellite]))
        return list(map(Sighting, *columns)), rank[order]

    def _sets_soon(self, terminals: Ints, satellites: Ints) -> Bools:
        """Whether each satellite sets before a handover at the next step could end."""
        until_s = (self._step + 1) * self._ephemeris.step_s + self._overlap_s
        return np.isinf(self._height(terminals, satellites, until_s))

    def _setting(self, now: float, sightings: list[Sighting]) -> set[Sighting]:
        """The sightings to avoid, or to leave now, while there is still time for an overlap."""
        row, satellite, _ = np.array(sightings, np.int64).reshape(-1, 3).T
        gateway = self._terminals.gateways[row]
        held = (self.serving[self._terminals.antennas[row]] == satellite[:, None]).any(axis=1)
        too_late = held & np.isinf(self._height(gateway, satellite, now + self._overlap_s))
        return {*compress(sightings, self._sets_soon(gateway, satellite) & ~too_late)}

    def _note_gateway_reach(self, sightings: list[Sighting], ranks: Floats) -> None:
        """Notes the satellites that these sightings connect to a gateway, now and later."""
        islands = np.array([sighting.island for sighting in sightings], np.int64)
        self._reaches_gateway = np.isin(self.island, islands[np.isfinite(ranks)])
        self._reaches_gateway_later = np.isin(self.island, islands[ranks >= LASTING_RANK])

    def _point(self, now: float, pointing: Pointing, draining: Bools) -> list[Change]:
        """Turns the antennas whose satellites were not chosen, if possible within an island.

        A `draining` antenna is going idle, but still has its last link, so it is left alone.
        """
        wanted: dict[int, list[int]] = {}
        for gateway, satellite, _ in pointing.chosen:
            wanted.setdefault(gateway, []).append(satellite)
        moves, island = {}, [*self.island.tolist(), NOBODY]
        for gateway, antennas in enumerate(self._terminals.antennas.tolist()):
            old = dict(zip(antennas, self.serving[antennas].tolist(), strict=True))
            spare = [antenna for antenna in antennas if old[antenna] not in wanted.get(gateway, ())]
            spare = [antenna for antenna in spare if not draining[antenna]]
            for new in (s for s in wanted.get(gateway, ()) if s not in old.values()):
                best = min(spare, key=lambda a: (island[old[a]] != island[new], old[a] != NOBODY))
                spare.remove(best)
                moves[best] = new
            moves |= {antenna: NOBODY for antenna in spare if old[antenna] != NOBODY}
        return self._move(now, *np.array(list(moves.items()), np.int64).reshape(-1, 2).T)
