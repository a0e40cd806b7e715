"""The signals that end a command. After each of them, a run keeps its results so far."""

import os
import signal
from types import FrameType


def end_runs_gently() -> None:
    """Makes SIGTERM, and SIGHUP from a closed terminal, act as Ctrl-C does."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    # Windows has no SIGHUP, and under nohup the run is meant to go on.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        terminals = [stream for stream in (0, 1, 2) if os.isatty(stream)]

        def hang_up(number: int, frame: FrameType | None) -> None:
            # The kernel and the shell each send one, and a second must not interrupt the writing.
            signal.signal(number, lambda *_: None)
            for stream in terminals:
                if not os.isatty(stream):  # it is gone, and any use of it would now fail
                    os.dup2(os.open(os.devnull, os.O_RDWR), stream)
            raise KeyboardInterrupt

        signal.signal(signal.SIGHUP, hang_up)
