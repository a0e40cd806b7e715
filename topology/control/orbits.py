"""The thread that keeps links and controllers in step with the orbits."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from miniorbit._warm_up import Reading
from miniorbit.arrays import Ints
from miniorbit.errors import InputError
from miniorbit.ipc.clock import Clock
from miniorbit.measurements import ROUTING_CAUSES, load_interval_s
from miniorbit.world import World
from miniorbit.world.motion import Motion, News

from ..engine._run_clock import ORBITS, SCHEDULE, SHORTEST_RETRY_S, RunClock, done_until
from ..sandbox.namespaces import raise_priority
from ..switches.backend import Backend
from ._warm_up import read_counters
from .control_plane import ControlPlane

# An update is computed ahead of time, by a quarter of the gap between updates, within these limits.
SHORTEST_LEAD_S, LONGEST_LEAD_S = 0.03, 0.25


class Orbits:
    """Moves the constellation in a thread, and updates the links and controllers at each step.

    The orbits' time is the clock's time, less the time spent paused.
    """

    def __init__(
        self, world: World, motion: Motion, backend: Backend, control: ControlPlane, clock: Clock
    ) -> None:
        self._world, self._motion, self._clock = world, motion, clock
        self._backend, self._control = backend, control
        self._lock, self._wake = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._move, name="orbits", daemon=True)
        self._stopping = False
        self._paused_since_s: float | None = None
        self._paused_s = self._updated_s = 0.0
        self.handovers = list(motion.handovers)
        self.link_changes = list(motion.shapes.history)
        self.link_bytes: list[tuple[float, Ints]] = []
        self.unrouted: list[tuple[float, int]] = []
        self.lateness_ms: list[float] = []
        self.work_ms: list[float] = []
        """Real time that each update took, to work out and to apply."""
        self.failure: Exception | None = None
        self._calls: deque[tuple[float, Callable[[], None]]] = deque()
        self._warm_up: tuple[Reading, int] | None = None
        """What `read_counters` gave when the warm-up ended."""
        self._thread.start()

    @property
    def time_s(self) -> float:
        """The scenario time that the orbits have reached."""
        now = self._clock.now() if self._paused_since_s is None else self._paused_since_s
        return now - self._paused_s

    @property
    def is_paused(self) -> bool:
        """Whether the orbits stand still because `pause` was called."""
        return self._paused_since_s is not None

    @property
    def motion(self) -> Motion:
        """The state of the links and beams. Read it, but change it only through `change`."""
        return self._motion

    def stop(self) -> None:
        """Ends the thread, and waits for it."""
        self._stopping = True
        self._wake.set()
        self._thread.join()

    def pause(self) -> None:
        """Freezes the orbits while the clock runs on, and tells the controllers."""
        with self._lock:
            if self._paused_since_s is None:
                self._paused_since_s = self._clock.now()
                self._control.set_orbit_time(self._paused_s, self._paused_since_s)

    def resume(self) -> None:
        """Lets the orbits go on from where they were paused."""
        with self._lock:
            if self._paused_since_s is not None:
                self._paused_s += self._clock.now() - self._paused_since_s
                self._paused_since_s = None
                self._control.set_orbit_time(self._paused_s, None)
        self._wake.set()

    def cut_or_restore(self, near: int, far: int, *, cut: bool) -> float:
        """Fails or restores the link between two satellites now, as a `change`."""
        wiring = self._world.constellation.wiring
        if not 0 <= near < len(wiring) or far not in wiring[near]:
            raise InputError(f"there is no link between satellites {near} and {far}")
        return self.change(lambda motion, now: motion.cut_or_restore(now, (near, far), cut=cut))

    def change(self, make_change: Callable[[Motion, float], News]) -> float:
        """Changes the world by hand, and brings the links and the controllers up to date.

        `make_change` gets the motion and the orbits' time. Returns the time by the run's clock at
        which the links changed.
        """
        with self._lock:
            now = max(self.time_s, self._updated_s)
            news = make_change(self._motion, now)
            self._backend.update(self._motion)
            changed_s = self._clock.now()
            self._control._follow(self._motion, changed_s)
            self._announce(news, changed_s - now)
        self._wake.set()
        return changed_s

    def _call_at(self, time_s: float, call: Callable[[], None]) -> None:
        """Has this thread make a call, which a waiting clock waits for. Add calls in order."""
        self._calls.append((time_s, call))
        self._wake.set()

    def brief(self, cluster: int) -> None:
        """Sends the present state to a cluster's replacement controller."""
        with self._lock:
            self._control.brief(cluster, self._motion, self._clock.now())

    @contextmanager
    def _between_updates(self, run_clock: RunClock) -> Iterator[None]:
        """Keeps the orbits still during a block, for the thread that starts the traffic.

        An update that has begun waits until it is due, and the clock waits for the calling thread.
        So the caller lets the clock run on to that update, but no further, however slow it is.
        """
        promised = run_clock.promised(SCHEDULE)
        while not self._lock.acquire(timeout=SHORTEST_RETRY_S):
            done_until(self._clock, SCHEDULE, self._updated_s + self._paused_s)
        try:
            run_clock.done_until(SCHEDULE, promised)
            yield
        finally:
            self._lock.release()

    def _move(self) -> None:
        clock, every_s = self._clock, load_interval_s(self._world.scenario.run_s)
        sample_s, warmup_s = every_s, self._world.scenario.warmup_s or math.inf
        raise_priority(threading.get_native_id())
        try:
            while not self._stopping:
                other_s = min(self._calls[0][0], sample_s) if self._calls else sample_s
                other_s = min(other_s, warmup_s)
                done_until(clock, ORBITS, min(self._next_update_s(), other_s))
                self._wake.wait(self._real_s_until(min(self._update_begins_s(), other_s)))
                self._wake.clear()
                if warmup_s <= clock.now():
                    self._warm_up, warmup_s = read_counters(self._backend, clock.slowdown), math.inf
                while self._calls and self._calls[0][0] <= clock.now():
                    self._calls[0][1]()
                    self._calls.popleft()
                with self._lock:
                    if self._update_begins_s() <= clock.now():
                        self._update(self._next_update_s())
                if (now := clock.now()) >= sample_s:
                    self.link_bytes.append((round(now, 2), self._backend.link_counts().bytes))
                    self._backend._queue_log.sample(round(now, 2))
                    drops = self._backend.engine.tables.header["drops"]
                    self.unrouted.append((now, int(drops[ROUTING_CAUSES].sum())))
                    sample_s = (now // every_s + 1) * every_s
        except Exception as error:
            self.failure = error
        finally:
            done_until(clock, ORBITS, math.inf)

    def _next_update_s(self) -> float:
        """The scenario time at which the next update is due."""
        if self._paused_since_s is not None and self._motion.next_s > self.time_s:
            return math.inf  # an update that was due before the pause is still made
        return self._motion.next_s + self._paused_s

    def _update_begins_s(self) -> float:
        """The scenario time at which to start computing the next update."""
        gap_s = (self._motion.next_s - self._updated_s) * self._clock.slowdown
        lead_s = min(max(gap_s / 4, SHORTEST_LEAD_S), LONGEST_LEAD_S)
        return self._next_update_s() - lead_s / self._clock.slowdown

    def _real_s_until(self, time_s: float) -> float:
        """How long to sleep. If the clock waits meanwhile, that will not have been enough."""
        left_s = (time_s - self._clock.now()) * self._clock.slowdown
        return max(left_s, SHORTEST_RETRY_S) if left_s > 0 else 0

    def _update(self, due_s: float) -> None:
        began, self._updated_s = time.monotonic(), self._motion.next_s
        all_news = [self._motion.advance()]
        while self._motion.next_s <= self._updated_s:  # a step can make a change due at once
            all_news.append(self._motion.advance())
        worked_s = time.monotonic() - began
        # A sample or a call may be due first. If the clock waited for that, neither would come.
        done_until(self._clock, ORBITS, due_s)
        while not self._stopping and (left_s := self._real_s_until(due_s)):
            time.sleep(left_s)
        began = time.monotonic()
        self._backend.update(self._motion)
        self.work_ms.append((worked_s + time.monotonic() - began) * 1000)
        self.lateness_ms.append((self._clock.now() - due_s) * 1000)
        self._control._follow(self._motion, due_s)
        for news in filter(None, all_news):
            self._announce(news, self._paused_s)

    def _announce(self, news: News, behind_s: float) -> None:
        self._control.announce(self._motion, news, behind_s)
        fresh = self._motion.handovers[len(self.handovers) :]
        self.handovers += [c._replace(time_s=c.time_s + behind_s) for c in fresh]
        reshaped = self._motion.shapes.history[len(self.link_changes) :]
        self.link_changes += [c._replace(time_s=c.time_s + behind_s) for c in reshaped]
