"""Turns a message that is given as a name and its values into one of the types in `messages.py`.

A Ryu app that was written for release 0.1 sends its messages in that form while it runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from miniorbit.ipc import messages

TYPES: dict[str, Callable[..., Any]] = {
    "hello": messages.Register,
    "send": messages.SendToPeers,
    "wake": messages.WakeAt,
    "event": messages.Deliver,
    "finish": messages.Finish,
    "connected": messages.Connected,
    "lag": messages.Lag,
    "counts": partial(messages.Counts, is_last=False),
    "last_counts": partial(messages.Counts, is_last=True),
    "failed": messages.Failed,
    "lost": messages.Lost,
    "brief_me": messages.BriefMe,
    "resumed": messages.Resumed,
}


def from_name(name: str, *values: Any) -> Any:
    """The message that release 0.1 sent under this name. A report may have "tell" before it."""
    if name == "tell":
        return from_name(*values)
    if name not in TYPES:
        raise ValueError(f"there is no message '{name}'; there are {', '.join(TYPES)}")
    return TYPES[name](*values)
