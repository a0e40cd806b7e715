"""Weighted k-shortest paths inside a cluster: Yen's algorithm over A*.

The search is guided by the predicted delay to the target, so on an idle network it visits little
more than the path itself. That makes it far cheaper than a general graph library's.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

Path = tuple[int, ...]
Links = Callable[[int], Iterable[tuple[int, float]] | None]
"""A node's neighbours with the weights of the links to them; None where a path may end."""
Remaining = Sequence[float] | Mapping[int, float]
"""By node: an estimate of the weight from there to the target."""


def shortest_paths(start: int, links: Links, remaining: Remaining) -> Iterator[tuple[float, Path]]:
    """Simple paths from `start` to any end, cheapest first, found only as they are asked for.

    A path costs its weights plus `remaining` at its end. `remaining` must never overestimate.
    """
    first = _search((start,), 0.0, set(), links, remaining)
    candidates = [first] if first else []
    found: list[Path] = []
    while candidates:
        cost, path = heapq.heappop(candidates)
        if path in found:
            continue
        yield cost, path
        found.append(path)
        root_cost = 0.0
        for length in range(1, len(path)):
            root = path[:length]
            taken = {other[length] for other in found if other[:length] == root}
            if spur := _search(root, root_cost, taken, links, remaining):
                heapq.heappush(candidates, spur)
            root_cost += dict(links(root[-1]) or ())[path[length]]


def _search(
    root: Path, root_cost: float, taken: set[int], links: Links, remaining: Remaining
) -> tuple[float, Path] | None:
    """The cheapest path that begins with `root` and goes on to none of `taken` right after it."""
    visited = set(root[:-1])
    frontier = [(root_cost + remaining[root[-1]], root_cost, root)]
    while frontier:
        estimate, cost, path = heapq.heappop(frontier)
        node = path[-1]
        if node in visited:
            continue
        visited.add(node)
        onward = links(node)
        if onward is None:
            return estimate, path
        for other, weight in onward:
            total = cost + weight + remaining[other]
            if other not in visited and total < math.inf and not (path is root and other in taken):
                heapq.heappush(frontier, (total, cost + weight, (*path, other)))
    return None
