"""`routing.sideways_exits`: a flow may leave its first cluster outside its direction.

A direction may have only one border, and the flows of a busy region can fill all its links. In the
cluster where a flow comes up from the ground, it may then leave for a neighbouring cluster that is
no nearer to the target. That happens only once to a flow, so it cannot lead round in a circle.

That neighbour's routes may lead straight back. So it is told of the flow first, and keeps rules of
its own for the flow.
"""

from miniorbit.routing.graphs.cluster_grid import ClusterGrid
from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.idlb._additions.announce_moves import AnnouncingAdjustment
from miniorbit.routing.idlb._route_order import SWITCH_S
from miniorbit.routing.idlb._single_flows.flows import Flow
from miniorbit.routing.idlb.directions import Direction, Directions
from miniorbit.routing.idlb.routes import Target
from miniorbit.routing.idlb.tables import Labels
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import FlowKey
from miniorbit.space.ports import GROUND


class SidewaysDirections(Directions):
    """Directions that propose more interface nodes to a flow from the ground."""

    def __init__(self, knowledge: Knowledge, cluster: int, labels: Labels) -> None:
        super().__init__(knowledge, cluster, labels)
        self._widened: dict[tuple[int, int, int], Direction] = {}
        self._widened_on: ClusterGrid | None = None

    def proposed(self, entry: FlowKey, direction: Direction) -> Direction:
        """Adds the sideways exits for a flow from the ground.

        For a flow that has come in sideways, it leaves out the interface nodes that lead back.
        """
        if entry.in_port != GROUND and not self.turns_back(entry, direction):
            return direction
        grid, nodes = self._grid, dict(zip(*direction[:2], strict=True))
        assert grid is not None
        if entry.in_port == GROUND:
            if grid is not self._widened_on:
                self._widened, self._widened_on = {}, grid
            key = direction.mark, grid.part_of[entry.satellite], self._labels.cluster(entry.label)
            if key not in self._widened:
                nodes |= self._sideways_exits(grid, *key[1:], direction)
                self._widened[key] = Direction(tuple(nodes), tuple(nodes.values()), 0)
            return self._widened[key]
        behind = self._knowledge.constellation.neighbour_lists[entry.satellite][entry.in_port - 1]
        nodes = {n: hops for n, hops in nodes.items() if grid.part_of[n] != grid.part_of[behind]}
        return Direction(tuple(nodes), tuple(nodes.values()), 0) if nodes else direction

    def _sideways_exits(
        self, grid: ClusterGrid, part: int, cluster: int, direction: Direction
    ) -> dict[int, float]:
        """The interface nodes for leaving sideways, each with the hops that it adds.

        There are none if the target cluster is split or cannot be reached.
        """
        target, *other_parts = grid.parts[cluster]
        if other_parts or not (nearer := grid.next_parts(part, target)):
            return {}
        sideways = {
            neighbour
            for neighbour in grid.borders[part]
            if neighbour not in nearer and neighbour not in grid.parts[self._cluster]
            if set(grid.next_parts(neighbour, target)) - set(grid.parts[self._cluster])
        }
        exits = [node for node in self._beyond(grid, part) if grid.part_of[node] in sideways]
        best = min(self._mean_hops(direction.interface_nodes, grid.members[target]))
        hops = self._mean_hops(exits, grid.members[target])
        return {node: max(mean - best, 0) for node, mean in zip(exits, hops, strict=True)}


class SidewaysAdjustment(AnnouncingAdjustment):
    """Sees to it that a flow which leaves sideways is not sent back."""

    def _wait_s(self, flow: Flow, path: Path, target: Target | None) -> float:
        if _leads_sideways(path, target) and path[-2:] != flow.exit:
            return 2 * self._knowledge.cluster_delay_s + SWITCH_S  # for the neighbour's rules
        if not flow.path and self._must_have_rules(flow, target):
            return 0  # this cluster is the neighbour
        return super()._wait_s(flow, path, target)

    def _is_announced(self, flow: Flow, target: Target | None) -> bool:
        return _leads_sideways(flow.path, target) or super()._is_announced(flow, target)

    def _must_have_rules(self, flow: Flow, target: Target | None) -> bool:
        return isinstance(target, Direction) and self._directions.turns_back(flow.entry, target)


def _leads_sideways(path: Path, target: Target | None) -> bool:
    return bool(path) and isinstance(target, Direction) and path[-1] not in target.interface_nodes
