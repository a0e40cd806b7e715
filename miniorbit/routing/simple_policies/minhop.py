"""A second baseline: it spreads flows by chance, without looking at load."""

import math
import random
from functools import cache

from miniorbit.routing.building_blocks.source_routing import SourceRouting
from miniorbit.routing.forecast import LAST_RESORT_MS
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import link_id


class MinHop(SourceRouting):
    """Gives each flow a random path among those with the fewest hops, all equally likely.

    The flow keeps that path until an end moves or one of the path's links is about to shut down.
    """

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        super().__init__(knowledge, cluster)
        self._random = random.Random(f"minhop {knowledge.seed} {cluster}")

    def choose_path(self, start: int, end: int, current: list[int] | None) -> list[int] | None:
        topology, wiring = self.topology, self.knowledge.constellation.wiring
        if current and topology.path_ms(current) < LAST_RESORT_MS:
            return current
        if topology.island[start] != topology.island[end]:
            return None
        hops = topology.remaining_hops(end)

        def nearer(here: int) -> list[int]:
            return [
                other
                for other, port in wiring[here].items()
                if hops[other] + _hop(topology.weight_ms[link_id(here, port)]) == hops[here]
            ]

        @cache
        def ways(here: int) -> int:
            return 1 if here == end else sum(map(ways, nearer(here)))

        path = [start]
        while path[-1] != end:
            options = nearer(path[-1])
            path += self._random.choices(options, [ways(option) for option in options])
        return path


def _hop(weight_ms: float) -> float:
    if weight_ms < LAST_RESORT_MS:
        return 1
    return weight_ms if math.isinf(weight_ms) else LAST_RESORT_MS
