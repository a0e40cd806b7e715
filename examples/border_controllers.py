"""A placement rule: each controller sits on its cluster's border, near to the next controller.

Of the border satellites, it takes the one with the least mean delay to the cluster's satellites.

miniorbit simulate demo --set clusters.placement=examples/border_controllers.py
"""

import numpy as np

from miniorbit.plugins import PlacementRule


class BorderControllers(PlacementRule):
    def place(self, cluster):
        mean_ms = cluster.delay_ms.mean(axis=1).round(6)
        best = np.lexsort((mean_ms, ~cluster.is_border))[0]  # the last key counts first
        return cluster.satellites[best]
