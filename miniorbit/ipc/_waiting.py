"""How the control proxy and the controllers take part in a waiting clock.

Under that clock, topology/sandbox/follow_clock.c is preloaded into their processes. So
`time.monotonic()` and every timer already follow the run's clock there.
"""

import ctypes
from functools import cache


@cache
def clock_waits() -> bool:
    """Whether this process follows a waiting clock."""
    return hasattr(ctypes.CDLL(None), "miniorbit_watch_thread")


def make_clock_wait_for_this_thread(name: str) -> None:
    """From now on, a waiting clock waits whenever the calling thread has work.

    `name` stands for the thread in messages, as in "the control proxy (relay.py)".
    """
    if clock_waits():
        ctypes.CDLL(None).miniorbit_watch_thread(name.encode())


COUNTERS_LEAD_S = 0.01
"""Under a waiting clock, the switches bring their counters up to date this long before a poll."""
