"""The paper's baseline: shortest path first."""

from miniorbit.routing.building_blocks.source_routing import SourceRouting


class Spf(SourceRouting):
    """The path of least propagation delay, blind to load, around links about to shut down."""

    def choose_path(self, start: int, end: int, current: list[int] | None) -> list[int] | None:
        best = self.topology.least_delay_path(start, end)
        if (
            best
            and current
            and self.topology.path_ms(current) <= self.topology.path_ms(best) + 1e-9
        ):
            return current  # do not reorder a flow's packets over a tie
        return best
