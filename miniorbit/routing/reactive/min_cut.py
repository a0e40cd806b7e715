"""The reactive IDLB with `routing.path_selection = "min_cut"`."""

from miniorbit.routing.forecast import LAST_RESORT_MS
from miniorbit.routing.graphs.min_cut import path_through_cut
from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.reactive.balancer import Balancer
from miniorbit.routing.reactive.segments import Segment


class MinCutBalancer(Balancer):
    """Chooses a flow's path through the minimum cut between its entry and its exit.

    The weighted search picks the exit and says when a flow must move. The minimum cut is the
    bottleneck, and the flow takes the cut's least loaded link that still gives a path of the fewest
    hops. Overloaded links are left out.
    """

    def choose(self, segment: Segment, target: int) -> Path | None:
        weighted = super().choose(segment, target)
        if not weighted or weighted == segment.path or len(weighted) < 3:
            return weighted
        end, weight_ms = weighted[-1], self._table.topology.weight_ms
        overload = self._settings.overload
        usable = {
            (node, other): self._load[link]
            for node in self._own - {end}
            for other, link in self._links[node]
            if (other in self._own or other == end)
            and weight_ms[link] < LAST_RESORT_MS
            and link not in self._status.closing
            and self._load[link] + segment.load <= overload * self._status.capacity[link] + 1e-9
        }
        return path_through_cut(usable, weighted)
