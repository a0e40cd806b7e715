"""Which terminals can reach each other, worked out from the links alone and from no routing."""

import itertools
import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from miniorbit.space.graph import link_matrix
from miniorbit.world.motion import Motion


class Reachability:
    """A link about to shut down does not count, and a handover without overlap is a break."""

    def __init__(self, world, end_s):
        motion, since, seen = Motion(world), {}, 0
        self._samples = []
        while (now := motion.next_s) <= end_s:
            if not motion.advance():
                continue
            weights = np.where(motion.link_up & ~motion.link_warned, 1.0, np.inf)
            island = connected_components(link_matrix(world.constellation, weights))[1]
            broken = {change.terminal for change in motion.handovers[seen:] if not change.overlap_s}
            seen, start_s = len(motion.handovers), now or -math.inf
            islands = [{island[s] for s in beams if s >= 0} for beams in motion.beams.satellite]
            since = {
                (a, b): start_s if {a, b} & broken else since.get((a, b), start_s)
                for a, b in itertools.permutations(range(world.terminals.size), 2)
                if islands[a] == islands[b] and len(islands[a]) == 1
            }
            self._samples.append((now, since))

    def unbroken(self, pair, from_s, until_s):
        """Whether the pair is reachable for the whole of this time."""
        since = next(since for time_s, since in self._samples if time_s >= until_s)
        return since.get(pair, math.inf) <= from_s
