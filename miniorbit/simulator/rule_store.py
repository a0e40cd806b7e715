"""The rules and flow counters of all switches, in one hash table with chaining.

A rule keeps its row for as long as it exists, so the flow cache can refer to it by row.
"""

import numpy as np

from miniorbit.simulator.state import NONE, RULE, SHAPE_SHIFT, Records, State, inlined


def empty_table(size: int) -> Records:
    """Makes a rule table whose rows are all free, each linked to the next."""
    rules = np.zeros(size, RULE)
    rules["head"], rules["next"] = NONE, np.arange(1, size + 1)
    return rules


@inlined
def _chain(state: State, head: int, source: int, destination: int, rest: int) -> int:
    """Hashes a rule's fields to an index into `state.chains`."""
    mixed = np.uint64(head + 3 * source + 0x1003F * destination + 0x65599 * rest)
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(mixed >> np.uint64(36))) & len(state.chains) - 1


@inlined
def _chain_of(state: State, row: int) -> int:
    rule = state.rules[row]
    rest = rule["connection"] + rule["mark"]
    return _chain(state, rule["head"], rule["source"], rule["destination"], rest)


@inlined
def find(state: State, head: int, source: int, destination: int, connection: int, mark: int) -> int:
    """The row of the rule with exactly these fields, or NONE."""
    row = int(state.chains[_chain(state, head, source, destination, connection + mark)])
    while row != NONE:
        rule = state.rules[row]
        if (
            rule["head"] == head
            and rule["destination"] == destination
            and rule["source"] == source
            and rule["connection"] == connection
            and rule["mark"] == mark
        ):
            break
        row = int(rule["next"])
    return row


@inlined
def add(
    state: State, head: int, source: int, destination: int, connection: int, mark: int, now: int
) -> int:
    """Takes a free row for a new rule with these fields, and returns it."""
    header = state.header[0]
    row: int = header["first_free_rule"]
    rule = state.rules[row]
    header["first_free_rule"] = rule["next"]
    header["rules"] += 1
    rule["head"], rule["source"], rule["destination"] = head, source, destination
    rule["connection"], rule["mark"] = connection, mark
    rule["last_used"] = rule["read_at"] = now
    rule["bytes"] = rule["read_bytes"] = rule["idle"] = rule["cookie"] = 0
    _link(state, row)
    return row


@inlined
def _link(state: State, row: int) -> None:
    chain = _chain_of(state, row)
    state.rules[row]["next"] = state.chains[chain]
    state.chains[chain] = row


@inlined
def set_idle_timeout(state: State, row: int, idle_ns: int) -> None:
    """Sets a rule's idle timeout; 0 means no timeout.

    Rules with a timeout are listed in `state.timed`, so that expiry need not scan the whole table.
    """
    header, rule = state.header[0], state.rules[row]
    if idle_ns and not rule["idle"]:
        rule["place"] = header["timed"]
        state.timed[header["timed"]] = row
        header["timed"] += 1
    elif rule["idle"] and not idle_ns:
        header["timed"] -= 1
        last = state.timed[header["timed"]]
        state.timed[rule["place"]] = last
        state.rules[last]["place"] = rule["place"]
    rule["idle"] = idle_ns


@inlined
def delete(state: State, row: int) -> None:
    """Removes a rule, frees its row and invalidates its switch's entries in the flow cache."""
    header, rule, chain = state.header[0], state.rules[row], _chain_of(state, row)
    set_idle_timeout(state, row, 0)
    if state.chains[chain] == row:
        state.chains[chain] = rule["next"]
    else:
        before = state.rules[state.chains[chain]]
        while before["next"] != row:
            before = state.rules[before["next"]]
        before["next"] = rule["next"]
    state.versions[rule["satellite"]] += 1
    rule["head"], rule["next"] = NONE, header["first_free_rule"]
    header["first_free_rule"] = row
    header["rules"] -= 1


@inlined
def rehash(state: State) -> None:
    """Fills `state.chains`, which must be empty, from the rows in use."""
    for row in range(len(state.rules)):
        if state.rules[row]["head"] != NONE:
            _link(state, row)


@inlined
def remove_idle(state: State, now: int, first_shape: int, last_shape: int) -> int:
    """Removes the timed-out rules whose shape is in the given range, and returns how many.

    Their rows are listed in `state.removed`, and can be read until the next rule is added.
    """
    count = 0
    for place in range(state.header[0]["timed"] - 1, -1, -1):
        row = state.timed[place]
        rule = state.rules[row]
        chosen = first_shape <= rule["head"] >> SHAPE_SHIFT <= last_shape
        if chosen and now - rule["last_used"] >= rule["idle"]:
            state.removed[count]["row"], state.removed[count]["head"] = row, rule["head"]
            count += 1
            delete(state, row)
    return count
