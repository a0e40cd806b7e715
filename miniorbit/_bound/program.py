"""The linear program over the paths that are known: deliver as much as the links allow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_matrix

from miniorbit.arrays import Floats, Ints
from miniorbit.errors import RunError

NEGLIGIBLE = 1e-7  # HiGHS's own tolerance
MOST_CELLS = 6000  # HiGHS is quick up to this size, and takes seconds for five times as many
ROUGH_STEPS = 300
PRIMAL_WEIGHT = 2  # flows take larger steps than prices


@dataclass
class Path:
    """One way for a commodity's traffic."""

    links: Ints
    share: float = 0
    """The share of the commodity's demand that the path carried in the last solution."""


class Columns:
    """All known paths, as flat arrays. Each use of a link by a path is one cell."""

    def __init__(self, by_commodity: list[list[Path]]) -> None:
        self.paths = [path for paths in by_commodity for path in paths]
        counts = [len(paths) for paths in by_commodity]
        self.owner = np.repeat(np.arange(len(counts)), counts)
        """The commodity of each path."""
        self._first = np.cumsum(counts) - counts
        self.shares = np.array([path.share for path in self.paths], float)
        self.cell_link = np.concatenate([path.links for path in self.paths])
        lengths = [len(path.links) for path in self.paths]
        self.cell_path = np.repeat(np.arange(len(lengths)), lengths)

    def onto_links(self, by_path: Floats, links: int) -> Floats:
        """Adds up a value of the paths for each link that they use."""
        return np.bincount(self.cell_link, by_path[self.cell_path], links).astype(float)

    def along_paths(self, by_link: Floats) -> Floats:
        """Adds up a value of the links along each path."""
        return np.bincount(self.cell_path, by_link[self.cell_link], len(self.paths)).astype(float)

    def least(self, by_path: Floats) -> Floats:
        """For each commodity, the least value among its paths."""
        return np.minimum.reduceat(by_path, self._first)


def best_flows(
    columns: Columns, demand: Floats, capacity: Floats, last_prices: Floats
) -> tuple[Floats, Floats, bool]:
    """Returns the paths' flows, the links' prices, and whether both are exact.

    The program holds only the links that could be overloaded, and the commodities that cannot
    avoid those links. The paths' shares are brought up to date.
    """
    owner, links, unit = columns.owner, len(capacity), demand.max()
    uses = np.unique(owner[columns.cell_path] * links + columns.cell_link)
    at_risk = np.bincount(uses % links, demand[uses // links], links) > capacity
    is_safe = columns.along_paths(at_risk.astype(float)) == 0
    safe_paths = np.bincount(owner, is_safe)
    flows, prices = is_safe * (demand / np.maximum(safe_paths, 1))[owner], np.zeros(links)
    contested, is_exact = safe_paths[owner] == 0, True
    if contested.any():
        variable = np.cumsum(contested) - 1
        cells = contested[columns.cell_path] & at_risk[columns.cell_link]
        row_links, link_rows = np.unique(columns.cell_link[cells], return_inverse=True)
        commodities, commodity_rows = np.unique(owner[contested], return_inverse=True)
        rows = np.concatenate([link_rows, len(row_links) + commodity_rows])
        variables = np.concatenate([variable[columns.cell_path[cells]], variable[contested]])
        matrix = csr_matrix((np.ones(len(rows)), (rows, variables)))
        limits = np.concatenate([capacity[row_links], demand[commodities]]) / unit
        if is_exact := len(rows) <= MOST_CELLS:
            amounts, duals = _by_highs(matrix, limits)
        else:
            worth = 1 - columns.least(columns.along_paths(last_prices * at_risk))[commodities]
            duals = np.concatenate([last_prices[row_links], worth.clip(0)])
            amounts = (columns.shares * demand[owner])[contested] / unit
            amounts, duals = _roughly(matrix, limits, amounts, duals)
        flows[contested], duals = amounts.clip(0) * unit, duals[: len(row_links)]
        prices[row_links] = np.where(duals > NEGLIGIBLE, np.minimum(duals, 1), 0)
    for path, share in zip(columns.paths, (flows / demand[owner]).tolist(), strict=True):
        path.share = share
    return flows, prices, is_exact


def _by_highs(matrix: Any, limits: Floats) -> tuple[Floats, Floats]:
    result = linprog(-np.ones(matrix.shape[1]), matrix, limits, method="highs-ds")
    if not result.success:
        raise RunError(f"HiGHS could not solve the flow problem: {result.message}")
    return result.x, -result.ineqlin.marginals


def _roughly(matrix: Any, limits: Floats, amounts: Floats, duals: Floats) -> tuple[Floats, Floats]:
    """Improves a guess by the primal-dual hybrid gradient method, with a step size for each row.

    Unlike HiGHS in scipy, the method can start from the last solution. The amounts that it returns
    are cut down so that they fit.
    """
    transposed = matrix.T.tocsr()
    amount_steps = PRIMAL_WEIGHT / np.diff(transposed.indptr)
    dual_steps = 1 / PRIMAL_WEIGHT / np.diff(matrix.indptr)
    amounts_sum, duals_sum, averaged = 0 * amounts, 0 * duals, ROUGH_STEPS // 4
    for steps_left in reversed(range(ROUGH_STEPS)):
        earlier = amounts
        amounts = np.maximum(amounts + amount_steps * (1 - transposed @ duals), 0)
        duals = np.maximum(duals + dual_steps * (matrix @ (2 * amounts - earlier) - limits), 0)
        if steps_left < averaged:
            amounts_sum += amounts
            duals_sum += duals
    amounts = amounts_sum / averaged
    fits = np.minimum(limits / np.maximum(matrix @ amounts, NEGLIGIBLE), 1)
    worst = np.minimum.reduceat(fits[transposed.indices], transposed.indptr[:-1])
    return amounts * worst, duals_sum / averaged
