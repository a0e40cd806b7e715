"""Where the live view listens, and which requests count as its own."""

import ipaddress
import os
import re
import socket

from miniorbit.errors import InputError

USUAL_HOST, USUAL_PORT = "127.0.0.1", 8642
VARIABLE = "MINIORBIT_LIVE_ADDRESS"
LOOPBACK_NAMES = {"localhost", "127.0.0.1", "::1"}


class Listener:
    """The server's socket. It is on the loopback interface, unless the user asks for another."""

    def __init__(self, address: str | None) -> None:
        """`address` is HOST:PORT, HOST or PORT. Without a port, a free one stands in for ours."""
        where = "--live-address" if address else VARIABLE
        address = address or os.environ.get(VARIABLE) or USUAL_HOST
        parts = re.fullmatch(r"(?:\[(.+)\]|([^:]*?))(?:(?:^|:)(\d{1,5}))?", address)
        if not parts or int(parts[3] or 0) > 65535:
            raise InputError(f"{where} {address}: expected HOST:PORT")
        self._host = (parts[1] or parts[2] or USUAL_HOST).lower()
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        for port in [int(parts[3])] if parts[3] else [USUAL_PORT, 0]:
            try:
                self.socket = socket.create_server((self._host, port), family=family)
                break
            except (OSError, UnicodeError, TypeError) as error:
                cause = getattr(error, "strerror", None) or error
        else:
            raise InputError(f"{where} {address}: cannot listen there: {cause}")
        self._bound = ipaddress.ip_address(self.socket.getsockname()[0])
        self.is_loopback = self._bound.is_loopback

    @property
    def origin(self) -> str:
        """The start of the page's address. A VM or container forwards the port to its host."""
        loopback = "::1" if self._bound.version == 6 else USUAL_HOST  # a socket takes one version
        host = loopback if self._bound.is_unspecified else self._host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.socket.getsockname()[1]}"

    def is_own(self, host_header: str, reached_at: str) -> bool:
        """Whether a request's Host names this machine. `reached_at` is the IP address it came to.

        A foreign page can point a name of its own at this machine, so no other name will do. The
        port is not compared, because a tunnel may have changed it.
        """
        name = re.sub(r":\d+$", "", host_header.lower()).strip("[]")
        own = {*LOOPBACK_NAMES, self._host, reached_at}
        return name in own or (not self.is_loopback and name == socket.gethostname().lower())
