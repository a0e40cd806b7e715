"""A link rule: slanted links between the planes, whose lasers have a limited range.

miniorbit simulate demo --set constellation.isls=examples/short_lasers.py
"""

import numpy as np

from miniorbit.plugins import LinkRule

LOCKS_ON_KM, LOSES_LOCK_KM = 4200, 4400  # a laser keeps its partner further than it can find it


class ShortLasers(LinkRule):
    def pattern(self, shell):
        # Each satellite links to the next in its plane, and to the next plane one slot back.
        return shell.by_offsets([[0, 1], [1, -1]])

    def is_on(self, links):
        range_km = np.where(links.was_on, LOSES_LOCK_KM, LOCKS_ON_KM)
        return ~links.between_planes | (links.length_km < range_km)
