"""Puts together what the page draws of one run: its fixed world, and its present state."""

import math
import time
from typing import Any

import numpy as np

from miniorbit._pace import PaceMeter
from miniorbit.live.details import Details
from miniorbit.live.events import Events
from miniorbit.live.meters import Meters
from miniorbit.live.routes import Routes
from miniorbit.probe import Probe
from miniorbit.report.backdrop import FAILED, OFF, backdrop, degrees, pack, place_of, seam_deg
from miniorbit.space.ports import GROUND

AHEAD_S = 1.5  # the page moves the satellites on by itself for this long, in real time
FURTHEST_ORBIT_S = 300  # but no further, or their straight way would leave the orbit
HEALTH_EVERY_S = 2


class Scene:
    """One run's meters, routes and events, and the JSON for the page that is made from them."""

    def __init__(self, probe: Probe) -> None:
        self.probe, self._world = probe, probe.world
        self._meters = Meters(probe)
        self._routes, self._traffic_ends_s = (
            Routes(probe, self._meters),
            probe.world._traffic_ends_s,
        )
        self.events, self.details = Events(probe), Details(probe, self._meters)
        self._sampled = time.monotonic(), probe.orbit_time_s()
        self._pace, self._progress = PaceMeter(), ""
        self._speed = 0.0  # of the orbits' time, in scenario seconds for each real second
        self._health, self._health_at = probe.health(), time.monotonic()

    def world(self) -> dict[str, Any]:
        """All that stays the same during the run."""
        terminals, probe = self._world.terminals, self.probe
        return backdrop(self._world) | {
            "ground": {
                n: [terminals.names[n], terminals.kinds[n], [place_of(terminals, n)]]
                for n in range(terminals.nodes)
            },
            "nodes": terminals.node.tolist(),
            "hosts": probe.hosts,
            "rateScale": self._world.rates.scale,
            "linkMbps": self._world.scenario.links.isl_mbps,
            "endsS": None if math.isinf(probe.ends_s) else probe.ends_s,
        }

    def sample(self) -> None:
        """Reads the counters and notes the events. It is done whether or not a page is open."""
        (then, orbit_s), now = self._sampled, time.monotonic()
        self._sampled = now, self.probe.orbit_time_s()
        if now - then > 0.2:
            self._speed = (self._sampled[1] - orbit_s) / (now - then)
        self._progress = self._pace.words(self.probe.now_s(), self.probe.ends_s)
        self._meters.sample()
        self.events.sample(self._routes.sample())

    def state(self) -> dict[str, Any]:
        """The present state, whole, so that a page may miss any number of them."""
        probe, motion, world = self.probe, self.probe.motion, self._world
        if time.monotonic() > self._health_at + HEALTH_EVERY_S:
            self._health, self._health_at = probe.health(), time.monotonic()
        time_s, speed = probe.orbit_time_s(), 0 if probe.is_paused() else self._speed
        orbit_speed = speed * world.scenario.motion.orbit_speed
        ahead_s = min(AHEAD_S, FURTHEST_ORBIT_S / (orbit_speed or 1))
        places = [
            degrees(world.constellation.positions_km(world.ephemeris.orbit_s(at_s)))
            for at_s in (time_s, time_s + speed * ahead_s)
        ]
        loads = np.minimum(100 * self._meters.loads[:, : GROUND - 1], 100)
        return {
            "time": round(min(probe.now_s(), probe.ends_s), 2),
            "notice": self._notice(),
            "paused": probe.is_paused(),
            "pace": probe.pace,
            "progress": "" if probe.pace and probe.is_paused() else self._progress,
            "health": self._health._asdict(),
            "positions": pack(100 * np.array(places), "<i2"),
            "aheadS": ahead_s,
            "links": pack(np.where(motion.link_failed, FAILED, OFF * ~motion.link_up), "u1"),
            "loads": pack(loads, "u1"),
            "beams": pack(motion.beams.satellite, "<i2"),
            "seam": seam_deg(world, time_s),
            "moved": {n: place_of(motion.terminals, n) for n in world.terminals.moving.tolist()},
            "dead": np.flatnonzero(~motion.alive).tolist(),
            "controllers": [] if probe._has_routers else motion.controller_at.tolist(),
            "pairs": self._routes._offers(),
            "paths": self._routes.current(),
            "events": self.events.latest(),
            "charts": self._meters.charts(),
            "totals": self._meters.totals(),
        }

    def _notice(self) -> str:
        """Says so if the scenario's traffic has ended, and the run goes on."""
        ends_s = self._traffic_ends_s
        if ends_s is None or ends_s >= min(self.probe.now_s(), self.probe.ends_s):
            return ""
        return f"The scenario's traffic ended at {round(ends_s, 1):,g} s, and the run goes on."
