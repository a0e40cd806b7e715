"""Starts the switches that were left out at first, well before their satellites rise."""

import threading
import time
from collections.abc import Callable

import numpy as np

from miniorbit.arrays import Bools, Ints
from miniorbit.errors import RunError
from miniorbit.space.constellation import NOBODY
from miniorbit.world import World

from ..switches._in_view import first_steps, in_view

LONGEST_LEAD_S, LEAST_LEAD_S = 20, 2  # in scenario time
POLL_S, PATIENCE_S = 0.1, 30  # in real time


class LateSwitches:
    """A thread that keeps the switches ahead of the orbits, however long the run goes on."""

    def __init__(
        self, world: World, started: Bools, now: Callable[[], float], start: Callable[[int], None]
    ) -> None:
        """`start` starts a satellite's switch, which is then marked in `started`."""
        self._world, self._started, self._now, self._start = world, started, now, start
        self._failure: Exception | None = None
        self._step = first_steps(world) + 1  # the first whose switches may be missing
        step_s = world.ephemeris.step_s
        self._lead_s = min(max(LONGEST_LEAD_S, 2 * step_s), self._step * step_s)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_ahead, name="switches", daemon=True)
        self._thread.start()

    def check(self, in_use: Ints) -> None:
        """Raises RunError if a switch could not be started, or is `in_use` before it was.

        If the thread is behind, this waits for it, and so does a clock that waits for the caller.
        """
        deadline = time.monotonic() + PATIENCE_S
        while self._left_s() < min(LEAST_LEAD_S, self._lead_s / 2) and time.monotonic() < deadline:
            self._thread.join(POLL_S)
            if not self._thread.is_alive():
                break
        if self._failure:
            raise RunError(f"cannot start a rising satellite's switch: {self._failure}")
        if len(late := in_use[(in_use != NOBODY) & ~self._started[in_use]]):
            raise RunError(f"the machine was too slow to start the switch of sat{late[0]} in time")

    def stop(self) -> None:
        """Ends the thread, and waits a little for it. It may be talking to a daemon that hangs."""
        self._stopping.set()
        self._thread.join(5)

    def _left_s(self) -> float:
        return self._step * self._world.ephemeris.step_s - self._now()

    def _keep_ahead(self) -> None:
        try:
            while not self._stopping.is_set():
                if self._left_s() > self._lead_s:
                    self._stopping.wait(POLL_S)
                    continue
                # One at a time, so that the daemon is never busy for long.
                for satellite in np.flatnonzero(in_view(self._world, self._step) & ~self._started):
                    self._start(int(satellite))
                    self._started[satellite] = True
                self._step += 1
        except Exception as error:
            self._failure = error
