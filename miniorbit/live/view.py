"""The live view between its two sides: the web server's thread, and the engine that it watches.

The server never touches the engine. It hands out the last state, and queues all else as jobs,
which the engine lets us do in `serve`. So no page, however slow, can hold up a run.
"""

import itertools
import json
import queue
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from miniorbit.errors import InputError, RunError, caution
from miniorbit.live.actions import Action, StartFlow, StartPing
from miniorbit.live.scene import Scene
from miniorbit.probe import Probe
from miniorbit.results.actions import write_actions

WATCHED_EVERY_S, UNWATCHED_EVERY_S = 0.5, 2  # between samples, in real time
WATCHED_FOR_S = 3  # after a page's last request
MOST_SHARE = 0.1  # of the real time, for taking samples, and again for answering questions
MOST_JOBS, MOST_TRANSFERS = 16, 100
Job = Callable[[Scene], Any]


class _NotRunningError(InputError):
    """A job has come before a run, between two runs or after the last."""


class LiveView:
    """The state that pages see, over one run or several in a row. It implements `Watcher`."""

    def __init__(self, pace: float | None = None) -> None:
        self._pace = pace
        self._jobs: queue.Queue[tuple[Job, Future[Any]]] = queue.Queue(MOST_JOBS)
        self._scene: Scene | None = None
        self._sample_at = self._rest_until = 0.0
        self._status: dict[str, Any] = {"run": 0, "phase": "starting", "doing": "starting"}
        self._last: dict[str, Any] = {}
        self.folder: Path | None = None
        """The folder of the present run, or of the last."""
        self._parent: Path | None = None  # a comparison's folder, which gets its report
        self.asked_at = -float(WATCHED_FOR_S)
        """When a page last asked for the state, by the monotonic clock."""
        self.actions: list[dict[str, Any]] = []
        """The rows of the present run's actions.csv."""
        self.world, self._serials = b"null", itertools.count(1)
        self._publish()
        self.report: Path | None = None

    @property
    def is_watched(self) -> bool:
        """Whether a page is open."""
        return time.monotonic() < self.asked_at + WATCHED_FOR_S

    def begin(self, app: str, engine: str, folder: Path) -> None:
        """Announces the next run."""
        self.folder, self.actions = folder, []
        results = str((self._parent or folder).absolute())
        self._publish(phase="starting", app=app, engine=engine, folder=results)

    def say(self, doing: str) -> None:
        """Shows what the run is doing, while there is nothing else to see."""
        if self._scene is None and doing != self._status["doing"]:
            self._publish(doing=doing)

    def end(self, error: str | None, report: Path | None) -> None:
        """Announces that the last run has ended."""
        self.report = report
        self._publish(phase="ended", error=error, report=report and str(report.absolute()))

    def attach(self, probe: Probe) -> None:
        if probe.pace is not None:
            probe.pace = self._pace or probe.pace
        self._scene, self._sample_at, self.actions = Scene(probe), 0, probe._actions
        self.world = _encode(self._scene.world() | {"run": self._status["run"] + 1})
        self._last = self._scene.state()
        self._publish(run=self._status["run"] + 1, phase="running")

    def serve(self, wait_s: float) -> None:
        deadline = time.monotonic() + wait_s
        while True:
            if time.monotonic() >= self._sample_at:
                self._sample()  # and a job too, or a slow simulation would only ever be sampled
            if (now := time.monotonic()) < self._rest_until:
                time.sleep(max(0, min(self._rest_until, self._sample_at, deadline) - now))
            else:
                with suppress(queue.Empty):
                    self._do(*self._jobs.get(timeout=max(0, min(self._sample_at, deadline) - now)))
            if time.monotonic() >= deadline:
                return

    def detach(self) -> None:
        assert self._scene is not None
        self._sample(for_certain=True)
        self._pace, self._scene = self._scene.probe.pace, None
        self._publish(phase="stopping", doing="collecting the results")
        while not self._jobs.empty():
            if (answer := self._jobs.get()[1]).set_running_or_notify_cancel():
                answer.set_exception(_NotRunningError("the run has ended"))

    def submit(self, job: Job) -> Future[Any]:
        """Queues a job for the engine's side. Any thread may call this."""
        if self._scene is None:
            raise _NotRunningError("nothing is running now")
        answer: Future[Any] = Future()
        try:
            self._jobs.put_nowait((job, answer))
        except queue.Full:
            raise InputError("too many requests are waiting; try again") from None
        return answer

    def act(self, action: Action, scene: Scene) -> dict[str, str]:
        """A job: carries out an action, and records it in the run folder."""
        started = sum(row["action"] in ("ping", "iperf") for row in self.actions)
        if isinstance(action, StartPing | StartFlow) and started >= MOST_TRANSFERS:
            raise InputError(f"a run takes at most {MOST_TRANSFERS} pings and flows from the page")
        words = action.apply(scene.probe)
        assert self.folder is not None
        write_actions(self.folder, self.actions)
        scene.events.add("action", self.actions[-1]["time_s"], f"you {words}")
        self._sample_at = min(self._sample_at, time.monotonic() + 0.2)
        return {"done": words}

    def _do(self, job: Job, answer: Future[Any]) -> None:
        assert self._scene is not None
        began = time.thread_time()
        if answer.set_running_or_notify_cancel():
            try:
                answer.set_result(job(self._scene))
            except (InputError, RunError, OSError) as error:
                answer.set_exception(InputError(str(error)))
            except Exception as error:  # a user's policy may have a fault
                answer.set_exception(InputError(repr(error)))
        self._rest_until = time.monotonic() + min((time.thread_time() - began) / MOST_SHARE, 1)

    def _sample(self, *, for_certain: bool = False) -> None:
        assert self._scene is not None
        began, is_watched = time.monotonic(), self.is_watched
        try:
            self._scene.sample()
            if is_watched or for_certain:
                self._last = self._scene.state()
                self._publish()
        except Exception as error:  # the run goes on, or ends for a reason of its own
            caution(f"the live view could not read the run: {error!r}")
        every_s = WATCHED_EVERY_S if is_watched else UNWATCHED_EVERY_S
        self._sample_at = began + max(every_s, (time.monotonic() - began) / MOST_SHARE)

    def note_request(self) -> None:
        """Records that a page wants the state. A first request hurries the next sample."""
        if not self.is_watched:
            self._sample_at = 0
        self.asked_at = time.monotonic()

    def _publish(self, **status: Any) -> None:
        self._status |= status
        serial = next(self._serials)
        self.state = serial, _encode(self._last | self._status | {"serial": serial})


def _encode(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()
