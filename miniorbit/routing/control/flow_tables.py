"""A record of the table rules that switches hold, and of where those rules send a packet."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from miniorbit.ground.addresses import area_of
from miniorbit.routing.interface.table_rules import UNLABELLED, FlowKey, Pattern, TableRule

Installation = tuple[TableRule, int]
"""A rule, and the serial number with which the controller sent it."""


class Shape(NamedTuple):
    """What a pattern looks at. Among patterns of one shape, a packet can match only one."""

    table: int
    priority: int
    in_port: bool
    source: bool
    destination: bool
    area: bool
    label_mask: int | None
    mark: bool
    connection: bool


def shape_of(pattern: Pattern) -> tuple[int | bool | None, ...]:
    """The fields of the pattern's Shape, as a plain tuple because that is quicker to make."""
    table, priority, in_port, source, destination, area, _, label_mask, mark, connection = pattern
    return (
        table,
        priority,
        in_port is not None,
        source is not None,
        destination is not None,
        area is not None,
        label_mask,
        mark is not None,
        connection is not None,
    )


class FlowTables:
    """The table rules of any number of satellites."""

    def __init__(self) -> None:
        self._held: dict[Pattern, dict[int, Installation]] = {}
        self._shapes: dict[tuple[int | bool | None, ...], Shape] = {}

    def __iter__(self) -> Iterator[TableRule]:
        """Each rule once for each satellite that holds it."""
        for holders in self._held.values():
            for satellite, (rule, _) in holders.items():
                yield rule._replace(satellites=(satellite,))

    def install(self, rule: TableRule, serial: int) -> Sequence[int]:
        """Records a rule. Returns the satellites that did not hold this very rule already."""
        satellites, holders = rule.satellites, self._held.get(rule.pattern)
        if holders is None:
            holders = self._held[rule.pattern] = {}
            self._note_shape(rule.pattern)
        else:
            effect = rule[2:]
            satellites = [s for s in satellites if s not in holders or holders[s][0][2:] != effect]
        holders.update(dict.fromkeys(satellites, (rule, serial)))
        return satellites

    def remove(self, satellites: Sequence[int], pattern: Pattern) -> Sequence[int]:
        """Forgets the rule with this pattern. Returns those of the satellites that held it."""
        holders = self._held.get(pattern, {})
        removed = [satellite for satellite in satellites if holders.pop(satellite, None)]
        if not holders:
            self._held.pop(pattern, None)
        return removed

    def serial(self, satellite: int, pattern: Pattern) -> int | None:
        """The serial number of the satellite's rule with this pattern, if there is such a rule."""
        installation = self._held.get(pattern, {}).get(satellite)
        return installation[1] if installation else None

    def forward(self, flow: FlowKey) -> tuple[int, int] | None:
        """The port by which the flow's packets leave, and their label. None for a table miss."""
        table, mark = 1, 0
        for shape in self._shapes.values():
            if shape.table == table and (rule := self._rule_for(flow, mark, shape)):
                if rule.label is not None:
                    flow = flow._replace(label=rule.label)
                if rule.next_table is None:
                    assert rule.out_port is not None
                    return rule.out_port, flow.label
                table, mark = rule.next_table, mark if rule.mark is None else rule.mark
        return None

    def _note_shape(self, pattern: Pattern) -> None:
        if (fields := shape_of(pattern)) not in self._shapes:
            self._shapes[fields] = Shape._make(fields)
            self._shapes = dict(sorted(self._shapes.items(), key=lambda s: search_order(s[1])))

    def _rule_for(self, flow: FlowKey, mark: int, shape: Shape) -> TableRule | None:
        mask = shape.label_mask
        if mask is not None and flow.label == UNLABELLED:
            return None
        pattern = Pattern(
            shape.table,
            shape.priority,
            flow.in_port if shape.in_port else None,
            flow.source if shape.source else None,
            flow.destination if shape.destination else None,
            area_of(flow.destination) if shape.area else None,
            flow.label if mask is None else flow.label & mask,
            mask,
            mark if shape.mark else None,
            flow.connection if shape.connection else None,
        )
        installation = self._held.get(pattern, {}).get(flow.satellite)
        return installation[0] if installation else None


def search_order(shape: Shape) -> tuple[int, int]:
    """The sort key for the order in which a switch tries shapes: by table, then by priority.

    The highest priority comes first.
    """
    return shape.table, -shape.priority
