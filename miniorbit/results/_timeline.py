"""Works out what was down and who was sending in a run, from its scenario and its user's actions.

All times here are by the run's clock, which goes on while an emulation's orbits are paused.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from miniorbit.world import World
from miniorbit.world._tcp import why_left_out
from miniorbit.world.failures import Kind, Outage

Actions = Sequence[Mapping[str, Any]]
"""Rows of actions.csv, in order of time. A row may lack the columns that it does not need."""
Subject = tuple[Kind, tuple[int, ...]]


class Sending(NamedTuple):
    """A flow or a series of pings."""

    protocol: str
    """One of "ping", "udp" and "tcp"."""
    ends: tuple[int, int]
    start_s: float
    end_s: float
    by_hand: bool

    @property
    def directions(self) -> list[tuple[int, int]]:
        """The source and destination of its packets: one pair for UDP, and two otherwise."""
        return [self.ends] if self.protocol == "udp" else [self.ends, self.ends[::-1]]


def sendings(world: World, actions: Actions, engine: str) -> list[Sending]:
    """Return the scenario's flows and pings that the engine sends, then those started by hand."""
    number, run_s = world.terminals.number, world.scenario.run_s
    sent = [f for f in world.flows if engine == "emulate" or not why_left_out(world.scenario, f)]
    planned = [
        Sending(protocol, (number(t.source), number(t.destination)), t.start_s, end_s, False)
        for t in [*sent, *world.scenario.traffic.pings]
        for protocol in [getattr(t, "protocol", "ping")]
        if t.start_s < (end_s := t.end_s(run_s))
    ]
    return planned + sendings_by_hand(actions)


def sendings_by_hand(actions: Actions) -> list[Sending]:
    """Return the flows and pings that were started from the live view."""
    return [
        Sending(
            row.get("protocol") or "ping",
            (row["source"], row["destination"]),
            row["time_s"],
            row["time_s"] + row["duration_s"],
            True,
        )
        for row in actions
        if row["action"] in ("ping", "iperf")
    ]


def pauses(actions: Actions, engine: str) -> list[tuple[float, float]]:
    """Return when each pause of the orbits began and ended. A simulation's clock pauses too."""
    found: list[tuple[float, float]] = []
    for row in actions if engine == "emulate" else ():
        is_paused = bool(found) and found[-1][1] == math.inf
        if row["action"] == "pause" and not is_paused:
            found.append((row["time_s"], math.inf))
        elif row["action"] == "resume" and is_paused:
            found[-1] = found[-1][0], row["time_s"]
    return found


def outages(planned: Iterable[Outage], actions: Actions, engine: str) -> list[Outage]:
    """Return a run's outages in order of time: the scenario's `planned` ones, and those by hand.

    A pause of the orbits puts the planned ones off. A repair by hand ends either sort.
    """
    paused = pauses(actions, engine)
    scheduled: defaultdict[Subject, list[Outage]] = defaultdict(list)
    for from_s, until_s, kind, subject in planned:
        span_s = _put_off(from_s, paused), _put_off(until_s, paused)
        scheduled[kind, subject].append(Outage(*span_s, kind, subject))
    real = {key: list(own) for key, own in scheduled.items()}
    for row in actions:
        if row["action"] not in ("cut", "restore", "fail", "repair"):
            continue
        key, now_s = _subject(row), row["time_s"]
        own = real.setdefault(key, [])
        until_s = now_s
        if row["action"] in ("cut", "fail"):
            # During a failure of the scenario's, its repair comes when it is due all the same.
            repairs_s = [outage.until_s for outage in scheduled[key] if _covers(outage, now_s)]
            until_s = min(repairs_s, default=math.inf)
            if not any(_covers(outage, now_s) for outage in own):
                own.append(Outage(now_s, until_s, *key))
        own[:] = [o._replace(until_s=until_s) if _covers(o, now_s) else o for o in own]
    return sorted(outage for own in real.values() for outage in own)


def _covers(outage: Outage, time_s: float) -> bool:
    return outage.from_s <= time_s < outage.until_s


def _put_off(orbit_time_s: float, paused: list[tuple[float, float]]) -> float:
    """Return the time of the run's clock at which the orbits reach this time."""
    time_s = orbit_time_s
    for from_s, until_s in paused:
        if from_s < time_s:
            time_s += until_s - from_s
    return time_s


def _subject(row: Mapping[str, Any]) -> Subject:
    if row.get("source") is not None:
        return "host", (row["source"],)
    if row.get("neighbour") is None:
        return "satellite", (row["satellite"],)
    return "link", tuple(sorted((row["satellite"], row["neighbour"])))
