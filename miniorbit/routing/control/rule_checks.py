"""Refuses rules that a switch could not hold, in the same words in both engines."""

from miniorbit.ground._orbiting_areas import satellite_of_area
from miniorbit.ground.areas import AREAS
from miniorbit.routing.interface.actions import Rule
from miniorbit.routing.interface.table_rules import (
    DROP,
    MAX_MARK,
    MAX_PRIORITY,
    MAX_TABLE,
    TCP,
    UDP,
    Pattern,
    TableRule,
    protocol_and_ports,
)
from miniorbit.space.ports import PORTS


class RuleChecks:
    """Checks the rules that one cluster's policy writes.

    Each method returns None, or the mistake as a phrase to follow the policy's name.
    """

    def __init__(self, satellites: set[int], max_label: int, *, connections: bool) -> None:
        self._satellites, self._max_label, self._connections = satellites, max_label, connections

    def exact(self, rule: Rule) -> str | None:
        """What is wrong with an exact rule, if anything."""
        if rule.match.satellite not in self._satellites:
            return f"wrote a rule for satellite {rule.match.satellite} of another cluster"
        if not 1 <= rule.out_port <= PORTS:
            return f"wrote a rule for port {rule.out_port}; ports are 1 to {PORTS}"
        return self._label(rule.label)

    def in_table(self, rule: TableRule) -> str | None:
        """What is wrong with a table rule, if anything."""
        satellites, pattern, out_port, next_table, label, mark, _, _ = rule
        if not self._satellites.issuperset(satellites):
            foreign = min(set(satellites) - self._satellites)
            return f"wrote a rule for satellite {foreign} of another cluster"
        if (out_port is None) == (next_table is None):
            return "wrote a table rule that needs exactly one of out_port and next_table"
        if out_port is not None and not DROP <= out_port <= PORTS:
            return f"wrote a rule for port {out_port}; ports are 1 to {PORTS}, or DROP"
        if next_table is not None and not pattern.table < next_table <= MAX_TABLE:
            return (
                f"wrote a rule that leads from table {pattern.table} to table {next_table}; "
                f"the next table must be a later one, up to {MAX_TABLE}"
            )
        if not (0 <= (mark or 0) <= MAX_MARK and 0 <= (pattern.mark or 0) <= MAX_MARK):
            return f"used a mark outside 0 to {MAX_MARK}"
        return self._label(label or 0) or self._pattern(pattern)

    def _pattern(self, pattern: Pattern) -> str | None:
        table, priority, in_port, _, destination, area, label, mask, _, connection = pattern
        if not 1 <= table <= MAX_TABLE:
            return f"wrote a rule for table {table}; tables are 1 to {MAX_TABLE}"
        if not 0 <= priority <= MAX_PRIORITY:
            return f"wrote priority {priority}; priorities are 0 to {MAX_PRIORITY}"
        if in_port is not None and not 1 <= in_port <= PORTS:
            return f"matched on port {in_port}; ports are 1 to {PORTS}"
        is_known = area is None or 0 <= area < AREAS or satellite_of_area(area) is not None
        if not is_known or None not in (area, destination):
            return f"matched on area {area}; give an area from 0 to {AREAS - 1} or a destination"
        if mask is not None and not 0 <= mask < self._max_label:
            return f"used label mask {mask:#x}; masks are 0 to {self._max_label - 1:#x}, or None"
        if mask is not None and label & ~mask:
            return f"matched on label {label}, which has bits outside its mask {mask:#x}"
        if connection is not None:
            protocol, *ports = protocol_and_ports(connection)
            if not self._connections:
                return "matched on a connection, but does not set tells_connections_apart"
            if not 0 <= protocol <= 255 or (any(ports) and protocol not in (TCP, UDP)):
                return f"matched on connection {connection}, which connection_of did not make"
        return self._label(label)

    def _label(self, label: int) -> str | None:
        if 0 <= label <= self._max_label:
            return None
        return f"wrote label {label}; labels are 0 to {self._max_label}"
