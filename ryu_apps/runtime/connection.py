"""A switch's connection that costs less than the runtime's own, and looks the same to an app.

The runtime (Ryu or os-ken) reads a message with four system calls and writes from a second thread.
With dozens of controllers on one machine, those calls and wake-ups cost more than the routing.
"""

import contextlib
import logging
import socket
import threading
from typing import Any

from os_ken.controller import controller

READ_BYTES = 1 << 14


class ReadAhead:
    """A socket wrapper that keeps what has arrived beyond the bytes asked for."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection, self._unread = connection, b""

    def recv(self, size: int) -> bytes:
        """Returns up to `size` bytes, as a socket does."""
        self._unread = self._unread or self._connection.recv(READ_BYTES)
        wanted, self._unread = self._unread[:size], self._unread[size:]
        return wanted

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)


class DirectDatapath(controller.Datapath):  # type: ignore[misc]
    """A switch connection that writes from the caller's thread, with no send queue.

    Writing cannot block for long, since the relay at the other end always reads.
    """

    def __init__(self, connection: socket.socket, address: object) -> None:
        self._writing = threading.Lock()
        super().__init__(ReadAhead(connection), address)
        connection.settimeout(None)
        self.xid = 0  # far from POLL_XID

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        try:
            with self._writing:
                self.socket.sendall(buf)
        except OSError:
            return False
        if close_socket:
            self._close_write()
        return True

    def _send_loop(self) -> None:
        """Does nothing, because `send` queues nothing."""


def use_direct_connections() -> None:
    """Makes the runtime serve every new switch connection with a DirectDatapath."""

    def serve(connection: socket.socket, address: object) -> None:
        with contextlib.closing(DirectDatapath(connection, address)) as switch:
            try:
                switch.serve()
            except Exception:
                logging.exception("a switch's connection failed")

    controller.datapath_connection_factory = serve
