"""Messages between the processes of one emulation: pickles, on sockets private to it."""

import pickle
import socket
import struct
import threading
from typing import Any

LENGTH = struct.Struct("!I")


def pack(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


class Unpacker:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Any]:
        """The messages that this data completes."""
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
    """One end of a connection. Any thread may send."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._unpacker = Unpacker()
        self._sending = threading.Lock()

    def send_message(self, message: object) -> None:
        """Sends one of the types in `messages`."""
        with self._sending:
            self.connection.sendall(pack(message))

    def send(self, *values: object) -> None:
        """Sends the values as one plain tuple."""
        self.send_message(values)

    def receive(self) -> list[Any]:
        """Waits for data. Raises EOFError when the other end has gone."""
        if not (data := self.connection.recv(1 << 16)):
            raise EOFError
        return self._unpacker.feed(data)
