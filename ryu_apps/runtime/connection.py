"""A switch's connection that costs less than the runtime's own, and looks the same to an app.

The runtime (Ryu or os-ken) reads a message with four system calls and writes from a second thread.
With dozens of controllers on one machine, those calls and wake-ups cost more than the routing.
"""

import contextlib
import logging
import socket
import threading
from collections.abc import Callable
from typing import Any

from os_ken.controller import controller
from os_ken.ofproto.ofproto_v1_3 import OFPT_MULTIPART_REPLY

from miniorbit.ipc.openflow import POLL_XID, Splitter

READ_BYTES = 1 << 14


class ReadAhead:
    """A socket wrapper that keeps what has arrived beyond the bytes asked for.

    If `on_counters` is given, replies to polls go to it and not to the reader.
    """

    def __init__(
        self, connection: socket.socket, on_counters: Callable[[bytes], None] | None = None
    ) -> None:
        self._connection, self._unread = connection, b""
        self._on_counters, self._splitter = on_counters, Splitter()

    def recv(self, size: int) -> bytes:
        """Returns up to `size` bytes, as a socket does."""
        while not self._unread and (data := self._connection.recv(READ_BYTES)):
            self._unread = self._for_reader(data)
        wanted, self._unread = self._unread[:size], self._unread[size:]
        return wanted

    def _for_reader(self, data: bytes) -> bytes:
        if self._on_counters is None:
            return data
        others = b""
        for message in self._splitter.feed(data):
            if (message.kind, message.xid) == (OFPT_MULTIPART_REPLY, POLL_XID):
                self._on_counters(bytes(message.data))
            else:
                others += message.data
        return others

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)


class DirectDatapath(controller.Datapath):  # type: ignore[misc]
    """A switch connection that writes from the caller's thread, with no send queue.

    Writing cannot block for long, since the control proxy at the other end always reads.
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
