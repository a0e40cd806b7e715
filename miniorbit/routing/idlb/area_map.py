"""A cluster's whole geographic switching table, for the live view to draw.

A controller works out an entry only when it needs it. This asks the same code for every area.
"""

from miniorbit.ground.areas import AREAS
from miniorbit.ground.seam import EITHER
from miniorbit.routing.forecast import Failures
from miniorbit.routing.idlb.areas import NearestClusters
from miniorbit.routing.interface.knowledge import Knowledge


def next_clusters(
    knowledge: Knowledge, cluster: int, step: int, failures: Failures
) -> list[tuple[int, ...]]:
    """For each area, the neighbouring clusters that lie on a shortest way to its nearest cluster.

    A split cluster is seen from its largest part. The cluster's own areas get only its own number.
    """
    knowledge.forecast.include(range(AREAS))
    areas = NearestClusters(knowledge)
    areas.update(step, failures)
    grid, own = areas.grid, areas.grid.parts[cluster][0]
    here = grid.members[own][0]
    towards: dict[int, tuple[int, ...]] = {cluster: (cluster,)}
    for target in set(knowledge.shell_clusters) - {cluster}:
        nearest_part = min(grid.parts[target], key=lambda part: grid.distance(own, part))
        parts = grid.next_parts(own, nearest_part)
        towards[target] = tuple(sorted({knowledge.cluster_of[grid.members[p][0]] for p in parts}))

    def side(area: int) -> int:
        fixed = areas.side(area)
        return areas.side_served_by(area, here, step) if fixed == EITHER else fixed

    return [towards[areas.nearest(area, side(area), here, step)] for area in range(AREAS)]
