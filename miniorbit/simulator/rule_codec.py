"""The switches' rules as Python sees them: translates between policies' types and table rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from miniorbit.ground.addresses import AREA_BITS, area_of
from miniorbit.routing import FlowKey, Match, Pattern, Rule, TableRule
from miniorbit.routing.control.flow_tables import Installation, Shape, search_order, shape_of
from miniorbit.routing.interface._header_routes import HeaderRoute
from miniorbit.simulator import state as layout
from miniorbit.simulator._header_routes import route_ports
from miniorbit.simulator.orders import effect_word
from miniorbit.simulator.state import (
    _ADD_HEADER,
    COUNTER_SHAPE,
    EXACT_SHAPE,
    LABEL_MASK,
    LABELLED,
    NONE,
    PORT_MASK,
    PORT_SHIFT,
    SATELLITE_MASK,
    SATELLITE_SHIFT,
    SHAPE_SHIFT,
    Records,
)

EXACT = Shape(0, 0, True, True, True, False, None, False, False)
FIELDS = ["head", "source", "destination", "connection", "mark"]
Fields = tuple[int, int, int, int, int]
"""The values of FIELDS: all that tells one rule from another."""


class RuleCodec:
    """Translates between patterns and the fields of the loop's rule table.

    A rule's shape is its table, its priority and the set of fields that it matches. The codec
    numbers each shape on first use, and then passes the new list of shapes to `publish`.
    """

    def __init__(self, publish: Callable[[Records], None]) -> None:
        self._publish = publish
        self._shapes: dict[int, Shape] = {EXACT_SHAPE: EXACT}
        self._numbers: dict[tuple[Any, ...], int] = {}

    def shape_rows(self) -> Records:
        """Builds `State.shapes`: each shape's masks, in the order in which a switch tries them."""
        rows = []
        for number, shape in sorted(self._shapes.items(), key=lambda item: search_order(item[1])):
            label_mask = LABEL_MASK if shape.label_mask is None else shape.label_mask & LABEL_MASK
            head = SATELLITE_MASK << SATELLITE_SHIFT | LABELLED | label_mask
            head |= shape.in_port * PORT_MASK << PORT_SHIFT
            destination = AREA_BITS if shape.area else -shape.destination
            masks = head, -shape.source, destination, -shape.connection, -shape.mark
            rows.append((number, shape.table, *masks))
        return np.array(rows, layout.SHAPE)

    def pattern_fields(self, pattern: Pattern) -> Fields:
        """Encodes a table rule's pattern. The satellite is left out of the head."""
        _, _, in_port, source, destination, area, label, label_mask, mark, connection = pattern
        number = self._numbers.get(shape := shape_of(pattern))
        if number is None:
            number = self._numbers[shape] = COUNTER_SHAPE + 1 + len(self._numbers)
            self._shapes[number] = Shape._make(shape)
            self._publish(self.shape_rows())
        head = number << SHAPE_SHIFT | (in_port or 0) << PORT_SHIFT | label
        if label or label_mask is not None:
            head |= LABELLED
        if area is not None:
            destination = area * (AREA_BITS & -AREA_BITS)
        return head, source or 0, destination or 0, connection or 0, mark or 0

    def pattern(self, fields: Fields) -> Pattern:
        """Decodes a table rule's pattern; the inverse of `pattern_fields`."""
        head, source, destination, connection, mark = fields
        shape = self._shapes[head >> SHAPE_SHIFT]
        return Pattern(
            shape.table,
            shape.priority,
            head >> PORT_SHIFT & PORT_MASK if shape.in_port else None,
            source if shape.source else None,
            destination if shape.destination else None,
            area_of(destination) if shape.area else None,
            head & LABEL_MASK,
            shape.label_mask,
            mark if shape.mark else None,
            connection if shape.connection else None,
        )

    def table_rules(self, rows: Records) -> Iterator[Installation]:
        """Decodes rows that hold table rules, and yields each rule with its serial number."""
        for fields, satellite, *effect, idle_ns, counts, cookie in zip(
            rows[FIELDS].tolist(),
            *(rows[name].tolist() for name in ("satellite", "out_port", "next_table", "new_label")),
            *(rows[name].tolist() for name in ("new_mark", "idle", "counts_flows", "cookie")),
            strict=True,
        ):
            out_port, next_table, label, mark = (None if n == NONE else n for n in effect)
            effects = out_port, next_table, label, mark, idle_ns > 0, bool(counts)
            yield TableRule((satellite,), self.pattern(fields), *effects), cookie >> 1


def match_fields(match: Match) -> Fields:
    """Encodes an exact rule's match. The satellite is left out of the head."""
    _, in_port, source, destination, label = match
    head = EXACT_SHAPE << SHAPE_SHIFT | in_port << PORT_SHIFT | (label and label | LABELLED)
    return head, source, destination, 0, 0


def exact_effect(rule: Rule) -> int:
    """Packs an exact rule's actions into one integer."""
    return effect_word(rule.out_port, None, rule.label, 0)


def flow_keys(rows: Records) -> list[FlowKey]:
    """Decodes the flow key of each row. The rows must hold exact rules or flow counters."""
    heads = rows["head"]
    columns = (
        rows["satellite"],
        heads >> PORT_SHIFT & PORT_MASK,
        rows["source"],
        rows["destination"],
        heads & LABEL_MASK,
        rows["connection"],
    )
    return list(map(FlowKey._make, zip(*(column.tolist() for column in columns), strict=True)))


def matches(rows: Records) -> list[Match]:
    """Decodes the match of each row. The rows must hold exact rules."""
    return [Match._make(key[:-1]) for key in flow_keys(rows)]


def _exact_rules(rows: Records) -> Iterator[Rule]:
    """Decodes rows that hold exact rules."""
    names = "out_port", "new_label", "cookie", "route_hops", "new_mark", "rest_of_route"
    for match, port, label, cookie, hops, *words in zip(
        matches(rows), *(rows[name].tolist() for name in names), strict=True
    ):
        if port == _ADD_HEADER:
            yield HeaderRoute(match, route_ports(words, hops))
        else:
            yield Rule(match, port, label, bool(cookie & 1))
