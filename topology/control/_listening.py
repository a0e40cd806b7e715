"""The sockets at which the control proxy waits for switches, and the open files that it needs."""

import asyncio
import resource
import socket
from collections.abc import Callable
from pathlib import Path

from miniorbit.errors import InputError

from .channel import SwitchEnd

FILES_PER_SWITCH, SPARE_FILES = 2, 100  # a connection to the switch, and one to its controller


class SwitchListener:
    """Listens for one switch, but only while that switch is not connected.

    A socket that stayed open would be a third file for each switch, and thousands of switches would
    then exceed many machines' limit on open files.
    """

    def __init__(self, path: str, make_end: Callable[[], SwitchEnd]) -> None:
        self._path, self._make_end = path, make_end
        self._listen()

    def _listen(self) -> None:
        Path(self._path).unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(self._path)
        listener.listen()
        asyncio.get_running_loop().add_reader(listener, self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        loop, end = asyncio.get_running_loop(), self._make_end()
        loop.remove_reader(listener)
        with listener:
            connection = listener.accept()[0]
        end._when_closed = self._listen
        self._opening = loop.create_task(loop.connect_accepted_socket(lambda: end, connection))


def check_open_files(switches: int, controllers: int) -> None:
    """Raises InputError if the control proxy may not open as many files as a run needs."""
    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    needed = FILES_PER_SWITCH * switches + controllers + SPARE_FILES
    if needed > allowed:
        raise InputError(
            f"{switches:,} switches need {needed:,} open files in one process, but the limit is "
            f"{allowed:,}; raise it with `ulimit -Hn {needed}`, or with a container's --ulimit"
        )
