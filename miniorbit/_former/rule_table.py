"""Release 0.1's table of rules: a hash table with linear probing, and one whole number as its key.

It is kept for programs that import it. The simulator's own rules are in `simulator/rule_store.py`.
"""

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.simulator.state import NONE, Records, cached, inlined

ORDER_WORDS = 7  # the length of an order from a controller in that release
_WIDE = ("key", "last_used", "bytes", "cookie", "idle", "read_at", "read_bytes")
RULE = np.dtype([(name, np.int64) for name in _WIDE] + [("out", np.int32), ("label", np.int32)])


def empty_table(size: int) -> Records:
    """Makes a table without rules. `size` must be a power of two."""
    rules = np.zeros(size, RULE)
    rules["key"] = NONE
    return rules


@inlined
def _home(rules: Records, key: int) -> int:
    return int(np.int64(np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> 38)) & len(rules) - 1


@inlined
def find(rules: Records, key: int) -> int:
    """The key's row, or else the empty row that it would take."""
    slot = _home(rules, key)
    while rules[slot]["key"] != key and rules[slot]["key"] != NONE:
        slot = slot + 1 & len(rules) - 1
    return slot


@inlined
def delete(rules: Records, hole: int) -> None:
    """Removes the rule in a row, and closes the gap so that no search ends early."""
    mask = len(rules) - 1
    slot = hole + 1 & mask
    while rules[slot]["key"] != NONE:
        if slot - _home(rules, rules[slot]["key"]) & mask >= slot - hole & mask:
            rules[hole] = rules[slot]
            hole = slot
        slot = slot + 1 & mask
    rules[hole]["key"] = NONE


@cached
def copy_rules(old: Records, new: Records) -> None:
    """Puts every rule of one table into another."""
    for slot in range(len(old)):
        if old[slot]["key"] != NONE:
            new[find(new, old[slot]["key"])] = old[slot]


@cached
def expire_idle(rules: Records, now: int) -> Ints:
    """Removes the rules that have timed out. Returns a row for each: its key and its cookie."""
    expired, count = np.empty((len(rules), 2), np.int64), 0
    for rule in rules:
        if rule["key"] != NONE and now - rule["last_used"] >= rule["idle"]:
            expired[count, 0], expired[count, 1] = rule["key"], rule["cookie"]
            count += 1
    for row in range(count):
        delete(rules, find(rules, expired[row, 0]))
    return expired[:count]


@cached
def read_watched(rules: Records, now: int, shortest: int) -> Ints:
    """A row for each watched rule not read within `shortest`: its key and its bit rate since."""
    readings, count = np.empty((len(rules), 2), np.int64), 0
    for rule in rules:
        if rule["key"] != NONE and rule["cookie"] & 1 and now - rule["read_at"] >= shortest:
            bps = 8e9 * (rule["bytes"] - rule["read_bytes"]) / (now - rule["read_at"])
            readings[count, 0], readings[count, 1] = rule["key"], round(bps)
            rule["read_at"], rule["read_bytes"] = now, rule["bytes"]
            count += 1
    return readings[:count]
