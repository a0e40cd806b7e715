"""Turns a router's routes, whose prefixes may have any length, into ports for each terminal."""

from collections import Counter
from collections.abc import Iterable

from miniorbit.ground.addresses import FIRST_IP

from .kernel import Route


class ForwardingTable:
    """The longest prefix wins, and among its routes the one with the lowest metric."""

    def __init__(self, terminals: int) -> None:
        self._terminals = terminals
        self._routes: dict[tuple[int, int], dict[int, tuple[int, ...]]] = {}  # by prefix, metric
        self._lengths: Counter[int] = Counter()
        self.ports: dict[int, tuple[int, ...]] = {}
        """For each terminal that can be reached, the ports of its equal-cost paths."""

    def update(self, routes: Iterable[Route], *, whole: bool = False) -> dict[int, tuple[int, ...]]:
        """Takes changed routes, or the `whole` table. Returns the terminals' new ports."""
        touched = set(self.ports) if whole else set()
        if whole:
            self._routes.clear()
            self._lengths.clear()
        for address, length, metric, ports in routes:
            first = address - FIRST_IP
            if covered := range(max(first, 0), min(first + (1 << 32 - length), self._terminals)):
                touched.update(covered)
                self._store((address, length), metric, ports)
        lengths, changed = sorted(+self._lengths, reverse=True), {}
        for terminal in touched:
            if (ports := self._look_up(terminal, lengths)) != self.ports.get(terminal, ()):
                changed[terminal] = self.ports[terminal] = ports
                if not ports:
                    del self.ports[terminal]
        return changed

    def _store(self, prefix: tuple[int, int], metric: int, ports: tuple[int, ...] | None) -> None:
        by_metric = self._routes.setdefault(prefix, {})
        self._lengths[prefix[1]] += (ports is not None) - (by_metric.pop(metric, None) is not None)
        if ports is not None:
            by_metric[metric] = ports

    def _look_up(self, terminal: int, lengths: list[int]) -> tuple[int, ...]:
        for length in lengths:
            address = FIRST_IP + terminal >> 32 - length << 32 - length
            if by_metric := self._routes.get((address, length)):
                return by_metric[min(by_metric)]
        return ()
