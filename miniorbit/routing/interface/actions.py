"""What a policy can ask for. These are named tuples because a long run makes millions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from miniorbit.routing.interface.table_rules import MAX_LABEL as MAX_LABEL
from miniorbit.routing.interface.table_rules import UNLABELLED as UNLABELLED
from miniorbit.routing.interface.table_rules import RemoveTableRule, TableRule
from miniorbit.space.constellation import Constellation
from miniorbit.space.ports import GROUND, OPPOSITE


class Match(NamedTuple):
    """One flow at one port. A flow is all traffic from one terminal's address to another's."""

    satellite: int
    in_port: int
    source: int
    destination: int
    label: int
    """Set by an earlier rule. Packets from the ground are UNLABELLED."""


class Rule(NamedTuple):
    """Install this rule, in place of any with the same match. It expires when it falls idle."""

    match: Match
    out_port: int
    label: int
    """The packet's label from here on. The ground port takes it off."""
    watched: bool = False
    """Report this rule's rate and its expiry."""


class Remove(NamedTuple):
    """Remove the rule with this match, if there is one."""

    match: Match


class Send(NamedTuple):
    """Send any picklable value to other controllers. Do not change it afterwards."""

    clusters: Sequence[int]
    content: object


class Wake(NamedTuple):
    """Ask for an Alarm."""

    at_s: float
    reason: object = None


class Hello(NamedTuple):
    """A message from a controller that has taken over: repeat what you told the failed one."""


Action = Rule | Remove | TableRule | RemoveTableRule | Send | Wake


def rules_along(
    constellation: Constellation, entry: Match, path: Sequence[int], label: int, *, deliver: bool
) -> list[Rule]:
    """The rules that take a flow from `entry` along `path`, the far end first.

    With `deliver` the last satellite sends to the ground. Without, it gets no rule.
    """
    _, _, source, destination, _ = match = entry
    rules = []
    for index in range(1, len(path)):
        port = constellation.wiring[path[index - 1]][path[index]]
        rules.append(Rule(match, port, label))
        match = Match(path[index], OPPOSITE[port], source, destination, label)
    if deliver:
        rules.append(Rule(match, GROUND, UNLABELLED))
    return rules[::-1]


def follow_rules(
    constellation: Constellation, rules: Mapping[Match, Rule], entry: Match
) -> tuple[int, ...]:
    """The satellites that a packet passes from `entry`, until it lands or the rules end."""
    path, seen = [entry.satellite], {entry}
    while (rule := rules.get(entry)) and rule.out_port != GROUND:
        path.append(constellation.neighbour_lists[entry.satellite][rule.out_port - 1])
        entry = Match(path[-1], OPPOSITE[rule.out_port], *entry[2:4], rule.label)
        if entry in seen:
            break
        seen.add(entry)
    return tuple(path)
