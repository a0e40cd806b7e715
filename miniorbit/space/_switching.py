"""Works out which of a shell's links are on: by the line of sight, the poles and a user's rule."""

import bisect
import math
import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from miniorbit.arrays import Bools, Floats
from miniorbit.space._link_rules import LinkRule, Links, PolarShutdown, Wiring
from miniorbit.space._plugins import Asker, PluginError, as_flags
from miniorbit.space.constellation import ATMOSPHERE_KM, EARTH_RADIUS_KM, NOBODY, Constellation


class Switching:
    """The state of one shell's links at any time.

    Forecasts look ahead, and each process asks for other times. So a user's rule is called once for
    each step, in order from step 0, and its answers are kept. Whatever the rule remembers or draws,
    every process then gets the same answers.
    """

    def __init__(
        self,
        part: Constellation,
        shutdown_latitude_deg: float,
        step_s: float,
        orbit_s: Callable[[float], float],
    ) -> None:
        """`orbit_s` converts scenario time to orbit time."""
        self._part, self._step_s, self._orbit_s = part, step_s, orbit_s
        self._wiring, self._polar = Wiring(part), PolarShutdown(shutdown_latitude_deg)
        rule: Asker[LinkRule] | None = part._link_rule
        self._rule = rule if rule and rule.has("is_on") and len(self._wiring.near) else None
        self._asked = 0  # the number of steps that the rule has answered for
        self._changes: list[int] = []  # the steps at which the answer changed
        self._answers: list[bytes] = []  # the answer from each of those steps on, as bits
        self._was_on: Bools | None = None
        self._mistake: PluginError | None = None
        self._lock = threading.Lock()  # the live view asks from a thread of its own

    def on_at(self, time_s: float, here_km: Floats) -> Bools:
        """(satellites, 4): the links that are on when the satellites are at these positions."""
        possible = self._possible(time_s, here_km)
        if self._rule:
            step = max(0, math.floor(time_s / self._step_s + 1e-6))
            possible &= self._wiring.by_port(self._answer_at(self._rule, step))
        return possible

    def _possible(self, time_s: float, here: Floats) -> Bools:
        neighbours = self._part.neighbours
        radius2 = np.einsum("sx,sx->s", here, here)
        near2, far2 = radius2[:, None], radius2[neighbours]
        dot = np.einsum("sx,spx->sp", here, here.take(neighbours, axis=0))
        span2 = np.maximum(near2 + far2 - 2 * dot, 1e-9)
        lowest = np.clip((near2 - dot) / span2, 0, 1)  # how far along the link its lowest point is
        lowest2 = near2 - 2 * lowest * (near2 - dot) + lowest**2 * span2
        clear: Bools = (neighbours != NOBODY) & (lowest2 >= (EARTH_RADIUS_KM + ATMOSPHERE_KM) ** 2)
        links = Links(self._wiring, time_s, here, clear, None)
        return clear & self._wiring.by_port(self._polar.is_on(links))

    def _answer_at(self, rule: Asker[LinkRule], step: int) -> Bools:
        with self._lock:
            while self._asked <= step:
                if self._mistake:  # the failed call may have changed the rule's state
                    raise self._mistake
                try:
                    self._ask_next(rule)
                except PluginError as mistake:
                    self._mistake = mistake
            bits = self._answers[bisect.bisect_right(self._changes, step) - 1]
        return np.unpackbits(np.frombuffer(bits, np.uint8), count=len(self._wiring.near)).view(bool)

    def _ask_next(self, rule: Asker[LinkRule]) -> None:
        time_s, wiring = self._asked * self._step_s, self._wiring
        here_km = self._part.positions_km(self._orbit_s(time_s))
        possible = self._possible(time_s, here_km)
        answer = rule.ask(
            "is_on",
            partial(Links, wiring, time_s, here_km, possible, self._was_on),
            partial(as_flags, count=len(wiring.near), item="link"),
            f"at {time_s:g} s",
        )
        self._was_on = answer & possible[wiring.near_ports]
        if (bits := np.packbits(answer).tobytes()) not in self._answers[-1:]:
            self._changes.append(self._asked)
            self._answers.append(bits)
        self._asked += 1
