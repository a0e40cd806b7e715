"""How an emulation is run, as opposed to what it runs."""

import re
import socket
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from miniorbit.errors import InputError

MAX_SLOWDOWN = 1000


@dataclass(frozen=True)
class Options:
    """The emulator's options that are not part of the scenario."""

    backend: str = "auto"
    slowdown: float = 1.0
    """Real seconds for each second of the scenario."""
    cli: bool = False
    """Open Mininet's prompt. The run lasts until the user leaves the prompt."""
    controller: str | None = None
    """HOST:PORT of a controller that takes all switches, in place of an app."""
    capture: Sequence[str] = ()
    """Links to record: `17-18`, `17-ground` or a host's name."""
    ryu: str | Path | None = None
    """An environment that scripts/install_ryu.sh made; the controllers then run Ryu 4.34."""

    def __post_init__(self) -> None:
        if not 1 <= self.slowdown <= MAX_SLOWDOWN:
            raise InputError(f"--slowdown must be from 1 to {MAX_SLOWDOWN}, not {self.slowdown:g}")
        if self.ryu is not None and not Path(self.controller_python).is_file():
            raise InputError(f"--ryu {self.ryu}: no Python there; scripts/install_ryu.sh makes it")

    @property
    def controller_python(self) -> str:
        """The path of the Python interpreter that runs the controllers."""
        return sys.executable if self.ryu is None else str(Path(self.ryu, "bin/python").absolute())

    def controller_address(self) -> tuple[str, int] | None:
        """The IP address and port of the external controller, or None if there is none.

        Raises InputError unless something listens there.
        """
        if self.controller is None:
            return None
        parts = re.fullmatch(r"\[?(.+?)\]?:(\d{1,5})", self.controller)
        if not parts or not 0 < int(parts[2]) < 65536:
            raise InputError(f"--controller {self.controller}: expected HOST:PORT")
        try:
            with socket.create_connection((parts[1], int(parts[2])), timeout=5) as probe:
                return probe.getpeername()[0], int(parts[2])
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"--controller {self.controller}: cannot connect ({error}); start it first"
            ) from None
