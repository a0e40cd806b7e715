"""Gives os-ken the cooperative threads that Ryu has.

A Ryu app is written for threads that switch only where they wait. It may start a thread before its
own attributes exist, or walk a dictionary that its handlers change. os-ken 5 uses the system's
threads, on which both go wrong, and its `Event.wait` and `Timeout` cannot interrupt a wait.
"""

import logging
import threading
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import eventlet
from greenlet import GreenletExit
from os_ken.lib import hub


def install() -> None:
    """Replaces the parts of os-ken's hub that start, end and interrupt threads.

    Call it after `eventlet.monkey_patch`, and before anything else of os-ken is imported.
    """
    vars(hub).update(
        spawn=partial(_spawn_after, 0),
        spawn_after=_spawn_after,
        joinall=_join_all,
        kill=eventlet.kill,
        getcurrent=eventlet.getcurrent,
        Event=threading.Event,
        Timeout=eventlet.Timeout,
        TaskExit=GreenletExit,
    )


def _spawn_after(seconds: float, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    raise_error = kwargs.pop("raise_error", False)

    def run() -> Any:
        try:
            return function(*args, **kwargs)
        except GreenletExit:
            return None
        except BaseException:
            if raise_error:
                raise
            logging.getLogger("hub").error("uncaught exception: %s", traceback.format_exc())

    return eventlet.spawn_after(seconds, run)


def _join_all(threads: Iterable[Any]) -> None:
    for thread in threads:
        try:
            thread.wait()
        except GreenletExit:
            continue
