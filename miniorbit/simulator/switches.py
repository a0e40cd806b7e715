"""The simulated switches, as their controllers see them: orders go in, and counters come out."""

from collections.abc import Sequence

import numpy as np

from miniorbit.routing import FlowKey, Match, Pattern, RemoveTableRule, Rule, TableRule
from miniorbit.routing.control.flow_tables import Installation
from miniorbit.routing.interface._header_routes import HeaderRoute
from miniorbit.simulator import loop, rule_codec, rule_store
from miniorbit.simulator._header_routes import route_words
from miniorbit.simulator.orders import _ROUTE_SHIFT, effect_word
from miniorbit.simulator.state import (
    COUNTER_SHAPE,
    DISCARD,
    EXACT_SHAPE,
    INSTALL,
    LAST_SHAPE,
    LINK_MASK,
    LINK_SHIFT,
    NONE,
    REMOVE,
    RESUBMIT,
    SHAPE_SHIFT,
    Records,
    State,
)
from miniorbit.space.ports import PORTS


class Switches:
    """The part of `Network` that holds the rules. Times are in nanoseconds.

    An order is a controller's command to a switch. It is sent at `at_ns`, and arrives after the
    satellite's control delay. A packet that waits at a controller is identified by a number.
    """

    state: State
    _call: loop.EntryPoint

    def __init__(self) -> None:
        self._orders: list[int] = []
        self._codec = rule_codec.RuleCodec(self._set_shapes)

    def install(self, at_ns: int, rule: Rule, serial: int, idle_ns: int) -> None:
        """Sends the order to install an exact rule."""
        head, *fields = rule_codec.match_fields(rule.match)
        effect, cookie = rule_codec.exact_effect(rule), serial << 1 | rule.watched
        new_mark = NONE
        if type(rule) is HeaderRoute:
            new_mark, fields[3] = route_words(rule.ports)
            effect |= len(rule.ports) + 1 << _ROUTE_SHIFT
        self._orders += (
            INSTALL,
            at_ns,
            head,
            1,
            *fields,
            effect,
            new_mark,
            cookie,
            idle_ns,
            rule[0][0],
        )

    def remove(self, at_ns: int, match: Match) -> None:
        """Sends the order to remove an exact rule."""
        head, *fields = rule_codec.match_fields(match)
        self._orders += (REMOVE, at_ns, head, 1, *fields, 0, 0, 0, 0, match.satellite)

    def install_table_rule(self, at_ns: int, rule: TableRule, serial: int, idle_ns: int) -> None:
        """Sends the order to install a table rule to each of the rule's satellites."""
        satellites, pattern, out_port, next_table, label, mark, _, counts_flows = rule
        head, *fields = self._codec.pattern_fields(pattern)
        effect = effect_word(out_port, next_table, label, counts_flows)
        fields += effect, NONE if mark is None else mark, serial << 1, idle_ns
        self._orders += (INSTALL, at_ns, head, len(satellites), *fields, *satellites)

    def remove_table_rule(self, at_ns: int, removal: RemoveTableRule) -> None:
        """Sends the order to remove a table rule to each of the satellites named."""
        satellites, (head, *fields) = removal[0], self._codec.pattern_fields(removal.pattern)
        self._orders += (REMOVE, at_ns, head, len(satellites), *fields, 0, 0, 0, 0, *satellites)

    def resubmit(self, at_ns: int, packet: int) -> None:
        """Sends a waiting packet back to its switch, to be looked up again."""
        link = self.state.events["key"].item(packet) >> LINK_SHIFT & LINK_MASK
        self._orders += (RESUBMIT, at_ns, packet, 1, link // PORTS)

    def discard(self, packet: int) -> None:
        """Drops a waiting packet, for lack of a route."""
        self._orders += (DISCARD, 0, packet, 0)

    def expire_idle_rules(self, now_ns: int) -> list[tuple[Match, int]]:
        """Removes idle exact rules, and returns each with its serial number."""
        rows = self._remove_idle(now_ns, EXACT_SHAPE, EXACT_SHAPE)
        if not len(rows):
            return []
        return list(zip(rule_codec.matches(rows), (rows["cookie"] >> 1).tolist(), strict=True))

    def expire_idle_table_rules(self, now_ns: int) -> list[tuple[int, Pattern, int]]:
        """Removes idle table rules and flow counters.

        Returns the satellite, pattern and serial number of each table rule that was removed.
        """
        rows = self._remove_idle(now_ns, COUNTER_SHAPE, LAST_SHAPE)
        rows = rows[rows["head"] >> SHAPE_SHIFT != COUNTER_SHAPE]
        if not len(rows):
            return []
        return [(r.satellites[0], r.pattern, serial) for r, serial in self._codec.table_rules(rows)]

    def rules(self) -> list[tuple[Rule, int]]:
        """The exact rules that the switches hold, each with its serial number."""
        rows = self.state.rules[self.state.rules["head"] >> SHAPE_SHIFT == EXACT_SHAPE]
        serials = (rows["cookie"] >> 1).tolist()
        return sorted(zip(rule_codec._exact_rules(rows), serials, strict=True))

    def table_rules(self, satellites: Sequence[int]) -> list[Installation]:
        """The table rules that these switches hold."""
        rules = self.state.rules
        wanted = (rules["head"] >> SHAPE_SHIFT > COUNTER_SHAPE) & np.isin(
            rules["satellite"], satellites
        )
        return list(self._codec.table_rules(rules[wanted]))

    def counted_rules(self, satellite: int) -> list[tuple[Rule | TableRule | FlowKey, int]]:
        """One switch's exact rules, flow counters and table rules, each with its count of bytes."""
        rules, shape = self.state.rules, self.state.rules["head"] >> SHAPE_SHIFT
        exact, counters, table = (
            rules[chosen & (rules["satellite"] == satellite)]
            for chosen in (shape == EXACT_SHAPE, shape == COUNTER_SHAPE, shape > COUNTER_SHAPE)
        )
        found: list[Rule | TableRule | FlowKey] = [*rule_codec._exact_rules(exact)]
        found += rule_codec.flow_keys(counters)
        found += [rule for rule, _ in self._codec.table_rules(table)]
        counts = np.concatenate([rows["bytes"] for rows in (exact, counters, table)])
        return list(zip(found, counts.tolist(), strict=True))

    def rule_rates_bps(self, now_ns: int, shortest_ns: int) -> list[tuple[Match, float]]:
        """Reads the bit rate of each watched rule that has not been read within `shortest_ns`."""
        rules, timed = self.state.rules, self._timed()
        due = (rules["cookie"][timed] & 1 == 1) & (now_ns - rules["read_at"][timed] >= shortest_ns)
        if not due.any():
            return []
        rows, rates_bps = self._read(timed[due], now_ns, 1)
        return list(zip(rule_codec.matches(rows), rates_bps, strict=True))

    def flow_rates_bps(self, now_ns: int, shortest_ns: int) -> list[tuple[FlowKey, float]]:
        """Reads the bit rate of each flow counter, averaged over at least `shortest_ns`."""
        timed = self._timed()
        counters = timed[self.state.rules["head"][timed] >> SHAPE_SHIFT == COUNTER_SHAPE]
        if not len(counters):
            return []
        rows, rates_bps = self._read(counters, now_ns, shortest_ns)
        return list(zip(rule_codec.flow_keys(rows), rates_bps, strict=True))

    def _timed(self) -> Records:
        return self.state.timed[: self.state.header["timed"].item(0)]

    def _read(self, chosen: Records, now_ns: int, shortest_ns: int) -> tuple[Records, list[float]]:
        """A copy of the chosen rows, and their bit rates since they were last read."""
        rules = self.state.rules
        rows = rules.take(chosen)
        span_ns = np.maximum(now_ns - rows["read_at"], shortest_ns)
        rules["read_at"][chosen], rules["read_bytes"][chosen] = now_ns, rows["bytes"]
        return rows, np.rint(8e9 * (rows["bytes"] - rows["read_bytes"]) / span_ns).tolist()

    def _remove_idle(self, now_ns: int, first_shape: int, last_shape: int) -> Records:
        """Removes the idle rules in this range of shapes, and returns a copy of their rows."""
        count = self._call(self.state, loop.REMOVE_IDLE, now_ns, first_shape, last_shape)
        removed = self.state.removed[:count]
        rows: Records = self.state.rules.take(removed["row"])
        rows["head"] = removed["head"]
        return rows

    def _set_shapes(self, shapes: Records) -> None:
        self.state = self.state._replace(shapes=shapes)

    def _add_rule_rows(self) -> None:
        """Doubles the table. The old free rows stay on the free list, after the new rows."""
        old, header = self.state.rules, self.state.header[0]
        rules = rule_store.empty_table(2 * len(old))
        rules[: len(old)], rules["next"][-1] = old, header["first_free_rule"]
        header["first_free_rule"] = len(old)
        self.state = self.state._replace(
            rules=rules,
            chains=np.full(2 * len(rules), NONE, np.int32),
            timed=np.resize(self.state.timed, len(rules)),
            removed=np.resize(self.state.removed, len(rules)),
        )
        self._call(self.state, loop.REHASH, 0, 0, 0)
