"""Solves the multi-commodity flow problem of one interval, by generating paths as columns.

A linear program sends as much as it can over the paths that are known. Its duals put a *price* on
each full link. A path that is cheaper than all known paths of its commodity is then added, until
there is none.

The result does not rely on that search being complete. By weak duality, any prices prove a loss of

    sum over commodities of demand × min(1, price of its cheapest path) - sum of price × capacity

and this is the figure that is returned.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from miniorbit._bound.network import Commodity, LeastCosts, Network
from miniorbit._bound.program import NEGLIGIBLE, Columns, Path, best_flows
from miniorbit.arrays import Floats

CLOSE_ENOUGH = 1e-3  # the search ends when a routing loses only this share more than is proven
MOST_ROUNDS = 100
# Programs that are too large for HiGHS get this many rounds in each interval, on average. The
# search goes on in the next interval, which is nearly the same problem.
ROUGH_ROUNDS, MOST_ROUGH_ROUNDS = 8, 40
ROUGH_MARGIN = 0.005  # by rough prices, a new path must be this much cheaper
ROUGH_GAP, SMALL_LOSS = 0.1, 0.002  # such a search ends within this share of the loss, or of this
SPARE_PATHS = 5  # a commodity keeps its newest paths, even if they carry nothing
FACTORS = np.array([1, 1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 0.98, 0.95, 0.9])  # to try on the prices
SEARCHES_AT_ONCE = 4  # later searches know the load of the earlier paths
FULL_LINK_HOPS = 100  # a search goes this far round a full link, if the price is the same
HOP_COST = 1e-12  # among paths of one price, this favours the short and the lightly loaded


class Congestion(NamedTuple):
    """What full links cost in one interval, in packets a second."""

    lost: float
    gap: float
    """How much more the best routing that was found loses."""
    prices: Floats
    """For each link: the packets saved by room for one more."""
    blame: Floats
    """For each link: its part of `lost`."""


class Solver:
    """Solves one interval after another. Each starts from the paths that served the last."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._paths: dict[Commodity, list[Path]] = {}
        self._load: Floats = np.zeros(len(network.capacity))
        self._prices: Floats = np.zeros(len(network.capacity))
        self._rough_rounds = MOST_ROUGH_ROUNDS

    def forget_broken_paths(self) -> None:
        """Call this after each update of the network."""
        broken = self._network.broken
        for paths in self._paths.values():
            paths[:] = [path for path in paths if not broken[path.links].any()]

    def solve(self, demands: dict[Commodity, float]) -> Congestion | None:
        """Returns None if all demands can be met. Each commodity must have a path."""
        capacity, demand = self._network.capacity, np.fromiter(demands.values(), float)
        self._paths = {commodity: self._paths.get(commodity, []) for commodity in demands}
        new = [(c, rate) for c, rate in demands.items() if not self._paths[c]]
        self._add_paths(new, np.zeros(len(capacity)))
        columns = Columns(list(self._paths.values()))
        shares = columns.shares + NEGLIGIBLE**2
        shares /= np.bincount(columns.owner, shares)[columns.owner]
        self._load = columns.onto_links(shares * demand[columns.owner], len(capacity))
        if (self._load <= capacity * (1 + NEGLIGIBLE)).all():
            return None  # the last interval's routing still fits
        return self._optimise(columns, demand)

    def _optimise(self, columns: Columns, demand: Floats) -> Congestion | None:
        """Solves the linear program and adds paths, in rounds."""
        capacity, commodities = self._network.capacity, list(self._paths)
        proven, proving, least_unmet = 0.0, self._prices, np.inf
        self._rough_rounds = min(self._rough_rounds + ROUGH_ROUNDS, MOST_ROUGH_ROUNDS)
        for rounds_left in reversed(range(MOST_ROUNDS)):
            flows, self._prices, is_exact = best_flows(columns, demand, capacity, self._prices)
            self._rough_rounds -= not is_exact
            self._load = columns.onto_links(flows, len(capacity))
            unmet = (demand - np.bincount(columns.owner, flows)).clip(0)
            if (least_unmet := min(least_unmet, unmet.sum())) <= NEGLIGIBLE * demand.max():
                break
            known, cheapest = self._path_prices(columns)
            lost, factor = _proven_loss(demand, cheapest, capacity, self._prices)
            if lost > proven:
                proven, proving = lost, self._prices * factor
            margin, allowed_gap = NEGLIGIBLE, CLOSE_ENOUGH * proven
            if not is_exact:
                margin, allowed_gap = (
                    ROUGH_MARGIN,
                    ROUGH_GAP * max(proven, SMALL_LOSS * demand.sum()),
                )
            improvable = np.flatnonzero(cheapest < np.minimum(known, 1) - margin)
            if least_unmet - proven <= allowed_gap or (is_exact and not len(improvable)):
                break
            expected = np.maximum(unmet, demand / 4)
            self._add_paths([(commodities[n], expected[n]) for n in improvable], self._prices)
            columns = Columns(list(self._paths.values()))
            if not rounds_left or (not is_exact and self._rough_rounds <= 0):
                break

        congestion = None
        if proven > NEGLIGIBLE * demand.max():
            blame = _blame(columns, unmet, proving)
            gap = max(0.0, float(least_unmet - proven))
            congestion = Congestion(proven, gap, proving, blame * proven / blame.sum())
        spare = 1 if is_exact else SPARE_PATHS
        for paths in self._paths.values():
            paths[:-spare] = [path for path in paths[:-spare] if path.share > NEGLIGIBLE]
        return congestion

    def _path_prices(self, columns: Columns) -> tuple[Floats, Floats]:
        """For each commodity, the price of its cheapest known path, and of its cheapest of all."""
        prices, commodities = self._prices, list(self._paths)
        known = columns.least(columns.along_paths(prices))
        cheapest, costs = known.copy(), LeastCosts(self._network, prices)
        for number in np.flatnonzero(known).tolist():
            cheapest[number] = min(known[number], costs.of(commodities[number]))
        return known, cheapest

    def _add_paths(self, demands: list[tuple[Commodity, float]], prices: Floats) -> None:
        """Gives each commodity its cheapest path at these prices, and expects its demand there."""
        network = self._network
        for first in range(0, len(demands), SEARCHES_AT_ONCE):
            batch = demands[first : first + SEARCHES_AT_ONCE]
            used = np.minimum(self._load / np.maximum(network.capacity, NEGLIGIBLE), 2)
            costs = prices + HOP_COST * (1 + FULL_LINK_HOPS * (used * used) ** 2)
            costs[network.loss == 1] = np.inf
            entries = [commodity.entry for commodity, _ in batch if commodity.entry]
            starts = [entry.vertex for entry in entries]
            found = dijkstra(network.graph(costs), indices=starts, return_predecessors=True)
            for (commodity, demand), entry, across, before in zip(
                batch, entries, *found, strict=True
            ):
                _, last = min(
                    (across[e.vertex] + costs[[*e.links]].sum(), e) for e in commodity.exits
                )
                between = network.links_along(before, last.vertex)
                links = np.array([*entry.links, *between, *last.links], np.int64)
                self._paths[commodity].append(Path(links))
                self._load[links] += demand


def _proven_loss(
    demand: Floats, cheapest: Floats, capacity: Floats, prices: Floats
) -> tuple[float, float]:
    """The loss that these prices prove, when multiplied by the best factor; and that factor."""
    worth = prices[prices > 0] @ capacity[prices > 0]
    losses = np.minimum(np.outer(FACTORS, cheapest), 1) @ demand - FACTORS * worth
    best = int(np.argmax(losses >= losses.max() - NEGLIGIBLE))
    return float(losses[best]), float(FACTORS[best])


def _blame(columns: Columns, unmet: Floats, prices: Floats) -> Floats:
    """Puts each commodity's loss down to the full links on its cheapest paths, by their prices."""
    owner, path_prices = columns.owner, columns.along_paths(prices)
    is_cheapest = path_prices <= columns.least(path_prices)[owner] + NEGLIGIBLE
    weights = is_cheapest * (unmet / np.bincount(owner, is_cheapest))[owner]
    blame = prices * columns.onto_links(weights / np.maximum(path_prices, 1), len(prices))
    return blame if blame.any() else prices
