"""Opens the live view around one run or several, if the user has asked for it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from miniorbit.errors import InputError, caution
from miniorbit.live.actions import FASTEST_PACE, SLOWEST_PACE
from miniorbit.live.address import Listener
from miniorbit.live.view import LiveView
from miniorbit.report import write_report
from miniorbit.results.reading import load_run

Live = bool | str
"""True for a live view on the loopback interface, or else the HOST:PORT to serve it on."""
LINGER_S, LINGER_WITHOUT_REPORT_S = 10, 1.5  # for a page that has gone silent


@contextmanager
def live_view(live: Live, engine: str, pace: float | None = None) -> Iterator[LiveView | None]:
    """Serves a live view during a `with` block, and prints its address. Without `live`, gives None.

    At the end each open page gets the report. That is the view's `report` if the block has set it,
    and else a new one in the last run's folder.
    """
    if pace is not None and (not live or engine != "simulate"):
        raise InputError("--pace is for the simulator with --live; an emulation has --slowdown")
    if pace is not None and not SLOWEST_PACE <= pace <= FASTEST_PACE:
        raise InputError(f"--pace must be from {SLOWEST_PACE} to {FASTEST_PACE:,.0f}, not {pace:g}")
    if not live:
        yield None
        return
    from miniorbit.live.server import Server  # its library is slow to import

    view, listener = LiveView(pace), Listener(None if live is True else live)
    server = Server(view, listener)
    print(f"Live view: {server.url}", file=sys.stderr, flush=True)
    if not listener.is_loopback:
        caution("the live view is open to the network, unencrypted; its address lets anyone act")
    error = None
    try:
        yield view
    except BaseException as failure:
        error = str(failure) or "interrupted"
        raise
    finally:
        try:
            with suppress(KeyboardInterrupt):
                view.end(*_outcome(view, error))
                server._visitors.wait(LINGER_S if view.report else LINGER_WITHOUT_REPORT_S)
        finally:
            server.close()


def _outcome(view: LiveView, error: str | None) -> tuple[str | None, Path | None]:
    """The error that ended the last run, if any, and the report."""
    if view.report or view.folder is None:
        return error, view.report
    try:
        run = load_run(view.folder)
        error = error or run.summary["error"]
        if not run.summary["duration_s"]:
            return error, None
        view.say("writing the report")
        return error, write_report([run], view.folder / "report.html")
    except InputError as failure:
        caution(f"there is no report: {failure}")
        return error, None
