"""Serves the apps' REST interface, inside the run's network and on the machine's loopback."""

import importlib
import socket
from typing import Any

from os_ken import cfg
from os_ken.lib import hub

from .loading import LOOPBACK


def serve_rest(manager: Any, cluster: int, outer_socket: int) -> None:
    """Starts both servers. Inside, cluster N's port is N above Ryu's `wsapi_port`."""
    cfg.CONF.set_override("wsapi_host", LOOPBACK)
    cfg.CONF.set_override("wsapi_port", cfg.CONF.wsapi_port + cluster)
    inner = importlib.import_module("ryu.app.wsgi").start_service(manager)
    outer = socket.socket(fileno=outer_socket)
    server = importlib.import_module("eventlet.wsgi").server
    hub.spawn(inner)
    hub.spawn(server, outer, inner.handle, hub.LoggingWrapper())
