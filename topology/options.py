"""How an emulation is run, as opposed to what it runs."""

import re
import socket
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from miniorbit.errors import InputError, suggest
from miniorbit.ipc.openflow import OPENFLOW_HEADER

MAX_SLOWDOWN = 1000
LINK_NAME = r"(?:sat)?(\d+)-(?:(?:sat)?(\d+)|ground)"
HELLO, NEWEST_OPENFLOW = 0, 6
_CLOCKS = ("auto", "waiting", "steady")


@dataclass(frozen=True)
class Options:
    """The emulator's options that are not part of the scenario."""

    backend: str = "auto"
    slowdown: float = 1.0
    """Real seconds for each second of the scenario. `emulate` and `network` also take "auto"."""
    cli: bool = False
    """Open Mininet's prompt. The run lasts until the user leaves the prompt."""
    controller: str | None = None
    """HOST:PORT of a controller that takes all switches, in place of an app."""
    capture: Sequence[str] = ()
    """Links to record: `17-18`, `17-ground` or a host's name."""
    ryu: str | Path | None = None
    """An environment that scripts/install_ryu.sh made; the controllers then run Ryu 4.34."""
    one_controller: bool = False
    """Give all switches to one controller, whatever the scenario's clusters are."""
    observe_links: bool = False
    """Switch on Ryu's link discovery."""
    keep_going: bool = False
    """Log an ordinary app's exceptions and carry on, as ryu-manager does."""
    config_file: str | Path | None = None
    """Ryu's configuration file."""
    wsapi_port: int | None = None
    """The first controller's REST port."""
    verbose: bool = False
    """Put Ryu's debugging messages into the controllers' logs."""
    ryu_options: Sequence[str] = ()
    """Further options of ryu-manager, such as `--noexplicit-drop` or `--user-flags=flags.py`."""
    trunk: str = "auto"
    """`vhost-user` or `afxdp`: how the userspace back end's switches reach the shaper."""
    clock: str = "auto"
    """`waiting` stands still whenever the machine needs more time, and `steady` never does. `auto`
    is `waiting`, unless there is a slowdown or the back end is `kernel`."""
    follow_hosts: bool = False
    """At a handover, delete an ordinary app's rules for the host that has moved."""

    def __post_init__(self) -> None:
        if isinstance(self.slowdown, str):
            raise InputError(f"--slowdown must be a number or auto, not '{self.slowdown}'")
        if not 1 <= self.slowdown <= MAX_SLOWDOWN:
            raise InputError(f"--slowdown must be from 1 to {MAX_SLOWDOWN}, not {self.slowdown:g}")
        if self.clock not in _CLOCKS:
            raise InputError(f"there is no clock '{self.clock}'; {suggest(self.clock, _CLOCKS)}")
        if self.ryu is not None and not Path(self.controller_python).is_file():
            raise InputError(f"--ryu {self.ryu}: no Python there; scripts/install_ryu.sh makes it")
        if self.config_file is not None and not Path(self.config_file).is_file():
            raise InputError(f"--config-file {self.config_file}: no such file")
        if self.wsapi_port is not None and not 0 < self.wsapi_port < 65536:
            raise InputError(f"--wsapi-port must be from 1 to 65535, not {self.wsapi_port}")
        if self.controller and (self.ryu_arguments or self.keep_going):
            flag = (*self.ryu_arguments, "--keep-going")[0].partition("=")[0]
            raise InputError(f"{flag} is for miniorbit's own controllers, not for --controller")

    @property
    def ryu_arguments(self) -> tuple[str, ...]:
        """The options that are Ryu's own, as ryu-manager would get them."""
        valued = {"--config-file": self.config_file, "--wsapi-port": self.wsapi_port}
        return (
            *["--observe-links"] * self.observe_links,
            *["--verbose"] * self.verbose,
            *(f"{flag}={value}" for flag, value in valued.items() if value is not None),
            *self.ryu_options,
        )

    @property
    def captures_links(self) -> bool:
        """Whether `capture` names a satellite's link, and not only hosts."""
        return any(re.fullmatch(LINK_NAME, target) for target in self.capture)

    @property
    def controller_python(self) -> str:
        """The path of the Python interpreter that runs the controllers."""
        return sys.executable if self.ryu is None else str(Path(self.ryu, "bin/python").absolute())

    def controller_address(self) -> tuple[str, int] | None:
        """The IP address and port of the external controller, or None if there is none.

        Raises InputError unless something there speaks OpenFlow.
        """
        if self.controller is None:
            return None
        parts = re.fullmatch(r"\[?(.+?)\]?:(\d{1,5})", self.controller)
        if not parts or not 0 < int(parts[2]) < 65536:
            raise InputError(f"--controller {self.controller}: expected HOST:PORT")
        try:
            with socket.create_connection((parts[1], int(parts[2])), timeout=5) as probe:
                address = probe.getpeername()[0]
                if not _says_hello(probe):
                    raise InputError(
                        f"--controller {self.controller}: no OpenFlow handshake; something "
                        "listens there, but did not answer with an OpenFlow hello"
                    )
                return address, int(parts[2])
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"--controller {self.controller}: cannot connect ({error}); start it first"
            ) from None


def _says_hello(probe: socket.socket) -> bool:
    try:
        probe.sendall(OPENFLOW_HEADER.pack(NEWEST_OPENFLOW, HELLO, OPENFLOW_HEADER.size, 0))
        answer = probe.recv(2)
    except OSError:
        return False
    return len(answer) == 2 and 1 <= answer[0] <= NEWEST_OPENFLOW and answer[1] == HELLO
