"""Watches whether an ordinary app follows its hosts through handovers, and helps it to.

`--follow-hosts` first only has a host's rules deleted: see _announcements.py. But many apps learn
the place of each MAC address once and for all, and install the old rules again. When that shows,
every host that moves gets an alias: a new MAC address, which the modems write into its frames.
The app then learns it as a new host. The hosts themselves notice nothing.
"""

import math
from collections.abc import Iterator

from miniorbit.ipc import messages
from miniorbit.space.constellation import NOBODY
from miniorbit.world import World

from ..engine.process import LinkEngine
from .control_plane import ControlPlane

UNHEARD_S = 0.15  # by then an announcement has usually reached its switch
FEWEST_MISSING = 2  # some apps lose the packet for which they install a rule
SHORTEST_PATIENCE_S = 1


def lost_pairs(
    world: World, engine: LinkEngine, now_s: float
) -> Iterator[tuple[tuple[int, int], float]]:
    """The pairs of hosts whose packets arrived until a handover, but not since.

    Each comes with the time at which an end, or a gateway's antenna, changed its satellite.
    """
    tables, crossing_s = engine.tables, world.ephemeris.crossing_s
    pairs, terminals = tables._pairs, tables.terminals
    # An app may see a first packet at each of its switches, and none of them is near.
    patience_s = max(SHORTEST_PATIENCE_S, world.constellation.hops_across * crossing_s)
    is_offline = (terminals["satellite"] == NOBODY).all(axis=1)
    if world.scenario.relays:  # a gateway has its antennas, and a PoP its fibre
        is_offline[[*world.terminals.gateways, *world.terminals.pops]] = False
    is_offline |= terminals["is_cut"] != 0
    overlap_s = world.scenario.ground.handover_overlap_s
    for pair in pairs[(pairs["arrived_ns"] > 0) & (pairs["missing"] >= FEWEST_MISSING)]:
        ends = int(pair["source"]), int(pair["destination"])
        if is_offline[list(ends)].any():
            continue
        arrived_s, since_s, sent_s = (
            _seconds(engine, pair[name]) for name in ("arrived_ns", "missing_since_ns", "sent_ns")
        )
        moves_s = [
            time_s
            for end, time_s in engine._moves
            if (end in ends or world.terminals.is_antenna[end]) and arrived_s < time_s + overlap_s
        ]
        moved_s = min(moves_s, default=math.inf)
        if sent_s > moved_s + SHORTEST_PATIENCE_S and now_s > max(since_s, moved_s) + patience_s:
            yield ends, moved_s


class HostFollower:
    """Carries out the part of `--follow-hosts` that needs to see the hosts' packets."""

    def __init__(self, world: World, engine: LinkEngine, control: ControlPlane) -> None:
        self._world, self._engine, self._control = world, engine, control
        self._crossing_s = world.ephemeris.crossing_s
        engine.tables.header["announcing_ns"] = round(1e9 * engine.slowdown * self._crossing_s)
        self._reported: dict[int, int] = {}  # by terminal: the time of its announcement
        self._misrouted: dict[int, tuple[int, float]] = {}  # when a packet was sent, and noticed
        self.aliases_from_s: float | None = None
        """When the hosts began to get aliases, if they did."""

    def check(self, now_s: float) -> None:
        """Call this often."""
        engine, terminals = self._engine, self._engine.tables.terminals
        moved = {terminal: engine.announced_ips[terminal] for terminal, _ in engine._moves}
        for terminal, ip in moved.items():
            row = terminals[terminal]
            announced_ns, mac = int(row["announced_ns"]), int(row["alias"] or row["address"])
            satellite = int(row["satellite"][row["sending_beam"]])
            is_due = 0 < _seconds(engine, announced_ns) < now_s - UNHEARD_S
            if is_due and satellite != NOBODY and self._reported.get(terminal) != announced_ns:
                self._reported[terminal] = announced_ns
                self._control._send(messages._HostMoved(satellite, mac, ip, announced_ns))
        # Gateways that relay choose by MAC address, so those must stay.
        if not moved or self.aliases_from_s or self._world.scenario.relays:
            return
        if any(self._is_misrouted(n, now_s) for n in moved) or any(
            lost_pairs(self._world, engine, now_s)
        ):
            self.aliases_from_s, engine.tables.header["has_aliases"] = round(now_s, 2), True
            for terminal, ip in moved.items():
                engine._announce(terminal, ip)

    def _is_misrouted(self, number: int, now_s: float) -> bool:
        """Whether a host's packets go only to a wrong satellite, though its old rules are gone."""
        engine, terminal = self._engine, self._engine.tables.terminals[number]
        deleted_s = _seconds(engine, terminal["announced_ns"]) + UNHEARD_S + 2 * self._crossing_s
        sent_ns, noticed_s = self._misrouted.get(number, (0, 0.0))
        if _seconds(engine, sent_ns) < deleted_s or terminal["routed_ns"] >= sent_ns:
            self._misrouted[number] = int(terminal["misrouted_ns"]), now_s
            return False
        has_satellite = terminal["satellite"][terminal["sending_beam"]] != NOBODY
        return bool(has_satellite and now_s > noticed_s + self._crossing_s)  # a flood takes time


def _seconds(engine: LinkEngine, time_ns: int) -> float:
    """The scenario time for one of the shaper's."""
    return int(time_ns - engine.tables.header["start_ns"]) / 1e9 / engine.slowdown
