"""Moves the world through a run, and adds up what must be lost in each interval."""

import itertools
import math
from collections import Counter

import numpy as np

from miniorbit._bound.access import AccessLimits
from miniorbit._bound.network import Commodity, LeastCosts, Network
from miniorbit._bound.offered import OfferedTraffic
from miniorbit._bound.solver import Solver
from miniorbit.arrays import Floats, Ints
from miniorbit.measurements import Progress
from miniorbit.simulator.idle import idle_stretches
from miniorbit.world import World
from miniorbit.world.motion import Motion


class Losses:
    """The packets that a run must lose, by cause. Call `add_up` once."""

    def __init__(self, world: World, resolution_s: float) -> None:
        self._world, self._resolution_s = world, resolution_s
        self._from_s = world.scenario.warmup_s
        self.traffic = OfferedTraffic(world, self._from_s)
        self.network = Network(world)
        self._solver, self._access = Solver(self.network), AccessLimits(world)
        self.without_path: Counter[tuple[int, int]] = Counter()
        """By source and destination."""
        self.at_random = 0.0
        self.at_link: Floats = np.zeros(len(self.network.capacity))
        self.full_s: Floats = np.zeros_like(self.at_link)
        """How long each link had a price."""
        self.price_s: Floats = np.zeros_like(self.at_link)
        """The packets that each link would save, if it could send one more packet a second."""
        self.gap = 0.0
        """How many more packets the best routing that was found loses."""

    def add_up(self, progress: Progress) -> None:
        """Goes through the whole run, with the simulator's handovers."""
        world, since_s = self._world, 0.0
        motion = Motion(world)
        motion.legs = None  # the flow problem chooses the gateways itself
        resume_s = {round(from_s, 6): until_s for from_s, until_s in idle_stretches(world)}
        self._take_over(motion)
        while (now := motion.next_s) < world.scenario.run_s:
            news = motion.advance()
            if self.network.differs(motion):
                self._add_span(since_s, now, progress)
                self._take_over(motion)
                since_s = now
            if news and news.begins_step and (until_s := resume_s.get(round(news.time_s, 6))):
                motion.skip_to(until_s)
        self._add_span(since_s, world.scenario.run_s, progress)

    def _take_over(self, motion: Motion) -> None:
        self.network.update(motion)
        self._solver.forget_broken_paths()
        self._loss_costs: LeastCosts | None = None
        self._survival: dict[Commodity, float] = {}

    def _add_span(self, from_s: float, until_s: float, progress: Progress) -> None:
        """Adds a time in which no link changes, but for the access links."""
        traffic, has_access = self.traffic, self._world.terminals.has_access_link
        if (from_s := max(from_s, self._from_s)) >= until_s - 1e-9:
            return
        for begin_s, end_s in traffic.intervals(from_s, until_s, self._resolution_s):
            if end_s > begin_s and len(streams := traffic.running(begin_s, end_s)):
                ends = traffic.source[streams], traffic.destination[streams]
                parts = 1
                if uses_access := bool(has_access[np.concatenate(ends)].any()):
                    parts = max(1, math.ceil((end_s - begin_s) / self._resolution_s - 1e-9))
                for part in itertools.pairwise(np.linspace(begin_s, end_s, parts + 1).tolist()):
                    rates = traffic.mean_rates(streams, *part)
                    if uses_access:
                        rates = self._pass_access_links(streams, rates, *part)
                    self._add_interval(streams, rates, part[1] - part[0])
            progress("solving", end_s)

    def _pass_access_links(
        self, streams: Ints, rates: Floats, from_s: float, until_s: float
    ) -> Floats:
        """Sets the access links' capacities, and returns the rates that their losses leave."""
        traffic, link_of = self.traffic, self._world.access.link_of
        up, far_up = link_of[traffic.source[streams]], link_of[traffic.destination[streams]]
        down, back_down = (np.where(row < 0, -1, row + 1) for row in (far_up, up))
        is_ping = traffic.is_ping[streams]
        crossed = np.array(
            [up, down, np.where(is_ping, far_up, -1), np.where(is_ping, back_down, -1)]
        )
        rows = np.unique(crossed[crossed >= 0])
        loss = np.zeros(len(self._world.access.links) + 1)  # the last item stands for no link
        offered = np.zeros_like(loss)
        np.add.at(offered, crossed[:2], np.tile(rates * ~is_ping, (2, 1)))
        capacities = self._access.capacities(rows, offered[rows], from_s, until_s)
        self.network.capacity[self.network.first_access + rows] = capacities
        loss[rows] = [self._access.mean_loss(row, from_s, until_s) for row in rows.tolist()]
        # The links may lose at the same moments, so only the worst counts. A stream that sends for
        # only a part of the interval may miss those moments.
        throughout = traffic.start_s[streams] <= from_s + 1e-9
        throughout &= traffic.end_s[streams] >= until_s - 1e-9
        lost: Floats = rates * loss[crossed].max(axis=0) * throughout
        self.at_random += float(lost.sum()) * (until_s - from_s)
        return rates - lost

    def _add_interval(self, streams: Ints, rates: Floats, length_s: float) -> None:
        traffic, network = self.traffic, self.network
        demands: dict[Commodity, float] = {}
        columns = traffic.source[streams], traffic.destination[streams], traffic.is_ping[streams]
        for source, destination, is_ping, rate in zip(
            *(column.tolist() for column in (*columns, rates)), strict=True
        ):
            commodity = network.commodity(source, destination)
            survival = self._best_survival(commodity)
            if is_ping:
                survival *= self._best_survival(network.commodity(destination, source))
            if not survival:
                self.without_path[source, destination] += rate * length_s
                continue
            self.at_random += (1 - survival) * rate * length_s
            if rate > 0 and not is_ping:
                demands[commodity] = demands.get(commodity, 0) + survival * rate
        if demands and (congestion := self._solver.solve(demands)):
            self.at_link += congestion.blame * length_s
            self.full_s += (congestion.prices > 0) * length_s
            self.price_s += congestion.prices * length_s
            self.gap += congestion.gap * length_s

    def _best_survival(self, commodity: Commodity) -> float:
        """The share of packets that random loss leaves on the best path. Without a path it is 0."""
        if (survival := self._survival.get(commodity)) is None:
            if self._loss_costs is None:
                with np.errstate(divide="ignore"):
                    self._loss_costs = LeastCosts(self.network, -np.log1p(-self.network.loss))
            cost = round(self._loss_costs.of(commodity), 12)
            survival = self._survival[commodity] = math.exp(-cost)
        return survival
