"""Shows a program's output to the user, and keeps a copy."""

import fcntl
import os
import select
import termios
import threading
import tty
from contextlib import suppress
from pathlib import Path

CHUNK_BYTES, POLL_S = 1 << 16, 0.05


class Echo:
    """Copies what a program writes into `for_program` to one of our own streams, and to a file.

    If our stream is a terminal, so is the program's. It would otherwise hold its lines back.
    """

    def __init__(self, stream: int, file: Path) -> None:
        if os.isatty(stream):
            self._source, far = os.openpty()
            tty.setraw(far)
            fcntl.ioctl(far, termios.TIOCSWINSZ, fcntl.ioctl(stream, termios.TIOCGWINSZ, bytes(8)))
        else:
            self._source, far = os.pipe()
        self.for_program = os.fdopen(far, "wb")
        self._stream, self._file, self._closing = stream, file.open("wb", buffering=0), False
        self._thread = threading.Thread(target=self._copy, name="echo", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Copies what has been written so far. The program's children may hold its end open."""
        self._closing = True
        self._thread.join(20 * POLL_S)

    def _copy(self) -> None:
        # A pseudo-terminal ends with an error. If our own reader has gone, the program must see so.
        with self._file, suppress(OSError):
            while True:
                was_closing = self._closing
                if select.select([self._source], [], [], POLL_S)[0]:
                    if not (data := os.read(self._source, CHUNK_BYTES)):
                        break
                    self._file.write(data)
                    while data:
                        data = data[os.write(self._stream, data) :]
                elif was_closing:
                    break
        os.close(self._source)
