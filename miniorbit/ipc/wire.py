"""Sends pickled messages between the processes of one emulation, over its private sockets."""

import pickle
import socket
import struct
import threading
from typing import Any

LENGTH = struct.Struct("!I")


def pack(message: object) -> bytes:
    """Return the pickled message, preceded by its length."""
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


class Unpacker:
    """Turns the byte stream of one connection back into the messages that `pack` encoded."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Any]:
        """Returns the messages that `data` completes, and keeps the rest for the next call."""
        buffer, messages = self._buffer, []
        buffer += data
        while len(buffer) >= LENGTH.size:
            end = LENGTH.size + LENGTH.unpack_from(buffer)[0]
            if len(buffer) < end:
                break
            messages.append(pickle.loads(buffer[LENGTH.size : end]))
            del buffer[:end]
        return messages


class Wire:
    """One end of a connection that carries pickled messages. Any thread may send."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._unpacker = Unpacker()
        self._sending = threading.Lock()

    def send_message(self, message: object) -> None:
        """Sends a message, of one of the types in `miniorbit.ipc.messages`."""
        with self._sending:
            self.connection.sendall(pack(message))

    def send(self, *values: object) -> None:
        """Sends the values as one plain tuple."""
        self.send_message(values)

    def receive(self) -> list[Any]:
        """Waits for data, and returns the messages that it completes, which may be none.

        Raises EOFError when the other end has closed the connection.
        """
        if not (data := self.connection.recv(1 << 16)):
            raise EOFError
        return self._unpacker.feed(data)
