"""Moves the world through time and holds the state of every link, for an engine to copy."""

import copy
import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.ground.handover import SWITCH_SHARE, Change, HandoverPlanner
from miniorbit.ground.joint_handover import JointPlanner
from miniorbit.ground.terminals import Terminals
from miniorbit.space.constellation import LIGHT_KM_PER_MS, NOBODY
from miniorbit.space.graph import link_matrix
from miniorbit.space.ports import PORTS
from miniorbit.world._islands import IslandWatch
from miniorbit.world.beams import Attachment, Beams
from miniorbit.world.failures import Kind, Outage
from miniorbit.world.gateway_choice import GatewayChoice
from miniorbit.world.legs import Legs
from miniorbit.world.shaping import LinkShapes, OneWayLink, Shape
from miniorbit.world.world import World

REFRESH_ORBIT_S = 2.5  # a slant range changes by at most 0.06 ms in this much orbit time
FASTEST_REFRESH_S = 0.05
CLOSING_MS = 1e6  # added to a link that is about to shut down, so that it is a last resort
SHORTEST_DELAY_MS = 1e-6  # the path searches would take a delay of 0 for a missing link


@dataclass(frozen=True)
class News:
    """What has just changed in the world, apart from delays."""

    time_s: float
    step: int
    begins_step: bool
    switched: Bools
    """(satellites, 4): the links that went down or came up."""
    warned: Bools
    """(satellites, 4): the links that have just been marked as about to shut down."""
    attachments: list[Attachment]
    lost_controllers: list[tuple[int, float]]
    """Each cluster whose controller has failed, with the time at which the successor starts."""
    recovered: Mapping[int, Mapping[int, float]] = field(default_factory=dict)
    """Satellites that work again. For each, the addresses that it lost meanwhile, and when."""
    new_rates: Sequence[tuple[int, int]] = ()
    """The satellite and port of each link between satellites whose rate has changed."""


class Motion:
    """The changing state of the world: links, delays, handovers and failures.

    Call `advance` whenever the clock reaches `next_s`. The arrays then hold the new state.
    """

    def __init__(
        self, world: World, choice: GatewayChoice | None = None, hosts: Iterable[int] = ()
    ) -> None:
        """Where gateways relay, `choice` picks them, and `hosts` may get traffic at any time."""
        self._world, scenario, size = world, world.scenario, world.constellation.size
        self._terminals = copy.copy(world.terminals)  # a copy, because some terminals move
        self._planner = (JointPlanner if scenario.relays else HandoverPlanner)(
            scenario, world.ephemeris, self._terminals, world.sessions.downlink_demand
        )
        step_s, speed = scenario.motion.step_s, scenario.motion.orbit_speed
        self._refreshes_per_step = max(
            1, min(math.ceil(step_s * speed / REFRESH_ORBIT_S), int(step_s / FASTEST_REFRESH_S))
        )
        self._refresh = 0
        self._outage_edges = sorted(
            ((at_s, at_s == o.from_s, o) for o in world.outages for at_s in (o.from_s, o.until_s)),
            reverse=True,
        )
        self._out: Counter[tuple[Kind, tuple[int, ...]]] = Counter()
        self._lost_controllers: list[tuple[int, float]] = []
        self._lost_addresses: dict[int, dict[int, float]] = {}  # by failed satellite
        self._intact: Bools = np.ones((size, 4), bool)
        self.step = 0
        self.alive: Bools = np.ones(size, bool)
        self.link_up: Bools = world.constellation.neighbours != NOBODY
        self.link_warned: Bools = np.zeros((size, 4), bool)
        self.link_delay_ms: Floats = np.zeros((size, 4))
        self.link_bps: Floats = np.full((size, 4), float(world.rates.isl_bps))
        self.shapes = LinkShapes(world.timed_shapes)
        self.beams = Beams(world.terminals.addresses, scenario.ground.handover_overlap_s)
        self.beam_delay_ms: Floats = np.zeros((world.terminals.size, 2))
        self.controller_at: Ints = world.clusters.controller.copy()
        self.control_delay_ms: Floats = np.zeros((world.clusters.count, size))
        """From each controller to each satellite, along the fastest path of links."""
        self.handovers: list[Change] = []
        """All handovers so far."""
        self.outage_log: list[tuple[float, bool, Outage]] = []
        """Each start (True) and end (False) of an outage so far, with its time."""
        self.legs = Legs(world, choice or GatewayChoice(), hosts) if scenario.relays else None
        """The way from gateway to gateway, if the scenario's gateways relay."""
        self._islands = IslandWatch(world)
        """The traffic whose two ends have been on satellites that no links join."""
        self._known_up: Bools = self.link_up  # the links that the policies route over by now
        self._weather_s = [math.inf, *world.weather.changes_s[::-1]]
        self._rate_shares = np.ones(world.terminals.size)
        # The policies begin each step a third of a handover's overlap late, which may be several
        # steps later. The queue holds the time and number of each step that they have not begun.
        self._announced_s = np.zeros(world.terminals.size)  # when each new antenna link is known
        self._ticks: deque[tuple[float, int]] = deque()
        self._beams_at_last_update: object = None  # the satellites and addresses that legs use

    @property
    def next_s(self) -> float:
        """The time of the next change: a refresh of delays, a handover phase or an outage."""
        outage_s = self._outage_edges[-1][0] if self._outage_edges else math.inf
        timed_s = min(outage_s, self.shapes.next_s, self._weather_s[-1])
        tick_s = self._ticks[0][0] if self._ticks else math.inf
        return min(self._refresh_s, self.beams.next_s, timed_s, tick_s)

    @property
    def terminals(self) -> Terminals:
        """The terminals, with those that travel at their present places."""
        return self._terminals

    @property
    def link_failed(self) -> Bools:
        """(satellites, 4): the links that have been cut, or that end at a failed satellite."""
        neighbours = self._world.constellation.neighbours
        works = self._intact & self.alive[:, None] & self.alive[neighbours]
        failed: Bools = ~works & (neighbours != NOBODY)
        return failed

    @property
    def _refresh_s(self) -> float:
        return self._refresh / self._refreshes_per_step * self._world.ephemeris.step_s

    def advance(self) -> News | None:
        """Moves the world to `next_s`. Returns news at a new step or an outage's start or end."""
        now, ephemeris = self.next_s, self._world.ephemeris
        refreshes = self._refresh_s <= now + 1e-9
        now = self._refresh_s if refreshes else now
        begins_step = refreshes and not self._refresh % self._refreshes_per_step
        self.beams.advance(now)
        damaged = self.shapes.advance(now)
        while self._outage_edges and self._outage_edges[-1][0] <= now + 1e-9:
            _, begins, outage = self._outage_edges.pop()
            self._apply(outage, begins, now)
            damaged = True
        while self._weather_s[-1] <= now + 1e-9:
            self._rate_shares, damaged = (
                self._world.weather.rate_shares(self._weather_s.pop()),
                True,
            )
            self._planner.closed = self._rate_shares == 0
        if refreshes:
            self.step = self._refresh // self._refreshes_per_step
            self._refresh += 1
            self._terminals.move(ephemeris.orbit_s(now) - ephemeris.orbit_s(0))
        if refreshes or (damaged and self.shapes.current):
            self.link_delay_ms = self._with_set_delays(ephemeris.delays_ms(now))
        news = self._settle(now, begins_step) if begins_step or damaged else None
        if refreshes or damaged:
            self._measure_beams(now)
        if self.legs and begins_step and self.step:
            late_s = self._world.scenario.ground.handover_overlap_s * SWITCH_SHARE
            self._ticks.append((now + late_s, self.step))
        self._update_legs(now, forced=damaged)
        return news

    def out_of_reach_s(self, end_s: float, from_s: float = 0) -> dict[int, float]:
        """See `Legs.out_of_reach_s`. It is empty unless gateways relay."""
        return self.legs.out_of_reach_s(end_s, from_s) if self.legs else {}

    def skip_to(self, time_s: float) -> None:
        """Leaves out the steps before this time. Terminals then hand over without an overlap."""
        self._refresh = round(time_s / self._world.ephemeris.step_s) * self._refreshes_per_step

    def cut_or_restore(self, now: float, link: tuple[int, int], *, cut: bool) -> News:
        """Cuts or restores a link on request, outside the scenario's list of failures."""
        subject = tuple(sorted(link))
        self._out["link", subject] = 0 if cut else 1
        self._apply(Outage(now, math.inf, "link", subject), cut, now)
        return self._settle_by_hand(now)

    def fail_or_repair(self, now: float, satellite: int, *, fail: bool) -> News:
        """Fails or repairs a satellite by hand, whatever the scenario's failures say."""
        self._out["satellite", (satellite,)] = 0 if fail else 1
        self._apply(Outage(now, math.inf, "satellite", (satellite,)), fail, now)
        return self._settle_by_hand(now)

    def reshape(self, now: float, shapes: Mapping[OneWayLink, Shape]) -> News:
        """Changes links by hand."""
        for link, shape in shapes.items():
            self.shapes.set_by_hand(now, link, shape)
        self.link_delay_ms = self._with_set_delays(self._world.ephemeris.delays_ms(now))
        return self._settle_by_hand(now)

    def _settle_by_hand(self, now: float) -> News:
        news = self._settle(now, begins_step=False)
        self._measure_beams(now)
        self._update_legs(now, forced=True)
        return news

    def _update_legs(self, now: float, *, forced: bool) -> None:
        """Chooses the gateways anew when the policies begin a step, or a link in use has gone."""
        if not self.legs:
            return
        if forced:
            self._known_up = self.link_up
        while self._ticks and self._ticks[0][0] <= now + 1e-9:
            _, step = self._ticks.popleft()
            self._known_up, forced = self.link_up & self._world.ephemeris.links(step).up, True
        beams, sending = self.beams, self.beams.sending
        in_use = beams.satellite[np.arange(len(sending)), sending].tobytes(), beams.addresses
        if forced or in_use != self._beams_at_last_update:
            self._beams_at_last_update, usable = in_use, self.link_up & self._known_up
            delay_ms = np.where(usable, self.link_delay_ms + CLOSING_MS * self.link_warned, np.inf)
            assert isinstance(self._planner, JointPlanner)
            last_resort = beams.satellite == self._planner.closing[:, None]
            last_resort |= (self._announced_s > now + 1e-9)[:, None]
            beam_delay_ms = self.beam_delay_ms + CLOSING_MS * last_resort
            self.legs.update(now, delay_ms, beams, beam_delay_ms, self._rate_shares)

    def _with_set_delays(self, delays_ms: Floats) -> Floats:
        """The orbits' delays, but for the links that have been given a delay."""
        if self.shapes.current:
            delays_ms = delays_ms.copy()
        for (kind, number), shape in self.shapes.current.items():
            if kind == "isl" and shape.delay_ms is not None:
                delays_ms[divmod(number, PORTS)] = max(shape.delay_ms, SHORTEST_DELAY_MS)
        return delays_ms

    def _update_rates(self) -> list[tuple[int, int]]:
        """Brings `link_bps` up to date. Returns the satellite and port of each rate that is new."""
        changed = []
        for (kind, number), shape in self.shapes.current.items():
            satellite, column = divmod(number, PORTS)
            bps = shape.rate_bps or self._world.rates.isl_bps
            if kind == "isl" and self.link_bps[satellite, column] != bps:
                self.link_bps[satellite, column] = bps
                changed.append((satellite, column + 1))
        return changed

    def _apply(self, outage: Outage, begins: bool, now: float) -> None:
        """Records that an outage begins or ends."""
        world, first = self._world, outage.subject[0]
        self.outage_log.append((now, begins, outage))
        if outage.kind == "controller":
            self._lost_controllers += [(first, outage.until_s)] * begins
            return
        key = outage.kind, outage.subject
        self._out[key] = max(0, self._out[key] + (1 if begins else -1))
        if outage.kind == "link":
            for near, far in (outage.subject, outage.subject[::-1]):
                self._intact[near, world.constellation.wiring[near][far] - 1] = not self._out[key]
            return
        self.alive[first] = not self._out[key]
        self._lost_addresses.setdefault(first, {})
        cluster = int(world.clusters.of[first])
        if not self.alive[self.controller_at[cluster]]:
            members = world.clusters.members[cluster]
            hops = np.where(self.alive[members], world.clusters.hops[cluster, members], np.inf)
            self.controller_at[cluster] = members[np.argmin(hops)]
            if now and begins:  # the controller was on the satellite that failed
                self._lost_controllers.append((cluster, now + world.scenario.routing.takeover_s))

    def _settle(self, now: float, begins_step: bool) -> News:
        """Recomputes the links, control delays and handovers, and returns what changed."""
        world, alive, was_up, was_warned = self._world, self.alive, self.link_up, self.link_warned
        links = world.ephemeris.links(self.step)
        self.link_up = links.up & self._intact
        self.link_up &= alive[:, None] & alive[world.constellation.neighbours]
        self.link_warned = links.warned & self.link_up
        if world.scenario.routing.control_delay:
            self.control_delay_ms = self._control_delays(self._with_set_delays(links.delay_ms))
        gone = ~alive[self.beams.satellite] | self._planner.closed[:, None]
        for terminal, beam in np.argwhere(gone).tolist():
            self.beams.lose(terminal, beam)
        island = np.zeros(len(alive), np.int64)
        if isinstance(self._planner, JointPlanner):
            lasting = np.where(self.link_up & ~self.link_warned, 1.0, np.inf)
            island = connected_components(link_matrix(world.constellation, lasting))[1]
            self._planner.island = island
        changes = self._planner.plan(self.step, alive, None if begins_step else now)
        self.handovers += changes
        self._islands.update(now, self.link_up, alive, self._planner.serving)
        for change in changes:
            apart = NOBODY not in change[2:4] and island[change.old] != island[change.new]
            self.beams.hand_over(change, apart=apart)
            is_sudden = begins_step and self.step and not change.overlap_s
            if is_sudden and self._terminals.is_antenna[change.terminal]:
                # As in a handover, the controllers need time to learn of the antenna's new link.
                learning_s = world.scenario.ground.handover_overlap_s * SWITCH_SHARE
                self._announced_s[change.terminal] = now + learning_s
        for terminal in self._terminals.moving.tolist():
            self.beams.enter_area(now, terminal, int(self._terminals.area[terminal]))
        lost, self._lost_controllers = self._lost_controllers, []
        switched, warned = self.link_up != was_up, self.link_warned & ~was_warned
        attachments = self.beams.news()
        recovered = self._recovered(attachments, now) if self._lost_addresses else {}
        what_changed = switched, warned, attachments, lost, recovered
        return News(now, self.step, begins_step, *what_changed, self._update_rates())

    def _recovered(self, attachments: list[Attachment], now: float) -> dict[int, dict[int, float]]:
        """Returns the satellites that work again, with the addresses that each lost and when.

        A failed satellite cannot tell its controller of the terminals that leave it.
        """
        cluster_of, unreported = self._world.clusters.of, self._lost_addresses
        for address, old, new, _ in attachments:
            if old in unreported and not self.alive[old]:
                unreported[old][address] = now
            if new != NOBODY:  # that cluster's controller hears where the terminal is now
                for satellite, addresses in unreported.items():
                    if address in addresses and cluster_of[satellite] == cluster_of[new]:
                        del addresses[address]
        return {s: unreported.pop(s) for s in list(unreported) if self.alive[s]}

    def _measure_beams(self, now: float) -> None:
        sight = self._world.ephemeris.positions_km(now)[self.beams.satellite]
        sight -= self._terminals.position_km[:, None]
        self.beam_delay_ms = np.sqrt(np.einsum("tbx,tbx->tb", sight, sight)) / LIGHT_KM_PER_MS
        self.beam_delay_ms[self._terminals._computers] = 0

    def _control_delays(self, link_delay_ms: Floats) -> Floats:
        ephemeris = self._world.ephemeris
        weights = np.where(self.link_up, link_delay_ms, np.inf)
        distances = ephemeris.search(self._world.constellation, weights)
        delays = np.array([distances(satellite) for satellite in self.controller_at])
        # Sparse constellations fall apart into islands. Control then takes the straight line.
        delays[self._world.clusters.shell[:, None] != self._world.constellation.shell] = 0  # unused
        cluster, satellite = np.nonzero(np.isinf(delays))
        positions = ephemeris.positions_km(self.step * ephemeris.step_s)
        span = positions[self.controller_at[cluster]] - positions[satellite]
        delays[cluster, satellite] = np.linalg.norm(span, axis=1) / LIGHT_KM_PER_MS
        return delays
