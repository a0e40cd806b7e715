"""Opens the ports at which the user's own shell reaches the apps' REST interfaces.

The controllers run in a private network. So the listening sockets are made here, on the machine's
loopback, and the controllers inherit them.
"""

import socket

from miniorbit.errors import InputError

LOOPBACK, RYU_PORT = "127.0.0.1", 8080


def open_rest_ports(first_port: int, controllers: int) -> list[socket.socket]:
    """Listens on one port for each controller, counting up from `first_port`.

    If Ryu's usual port is taken, any free one will do. A port that the user chose must be free.
    """
    listeners: list[socket.socket] = []
    for port in range(first_port, first_port + controllers):
        try:
            listeners.append(socket.create_server((LOOPBACK, port)))
        except (OSError, OverflowError):
            if first_port != RYU_PORT:
                for listener in listeners:
                    listener.close()
                raise InputError(f"--wsapi-port: port {port} is not free") from None
            listeners.append(socket.create_server((LOOPBACK, 0)))
    return listeners


def url_of(listener: socket.socket) -> str:
    """The address for curl or a browser."""
    return f"http://{LOOPBACK}:{listener.getsockname()[1]}/"
