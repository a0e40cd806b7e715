"""A policy whose paths are as long as a header can hold, and use every port."""

import random

from miniorbit.routing.simple_policies._sspf import Sspf

LINKS = 63


def wander(wiring, start, end, links=LINKS):
    """A walk of that many links. It is the same whenever its ends are."""
    dice = random.Random(start)
    while True:
        path = [start]
        for _ in range(links):
            path.append(dice.choice(sorted(wiring[path[-1]])))
        if path[-1] == end:
            return path


class Wandering(Sspf):
    def choose_path(self, start, end, current):
        return wander(self.knowledge.constellation.wiring, start, end)
