"""Tells Open vSwitch which links are down, so that fast-failover groups fail over.

A bucket's `watch_port` is live while OVS thinks that the port can forward. Ports here always have a
carrier, but OVS also asks BFD, and BFD's answer can be overridden. So each port gets a BFD session
that practically never sends, and the override follows the model's links.
"""

import contextlib
import json
import socket

import numpy as np

from miniorbit.arrays import Bools
from miniorbit.errors import RunError

from ..sandbox.namespaces import Sandbox
from ..topo import port_name
from .ovs import Instance

SILENT_BFD = {"enable": "true", "min_tx": str(2 * 10**9), "min_rx": str(2 * 10**9)}  # in ms


class Liveness:
    """Keeps the liveness of one OVS daemon's ports in step with their links."""

    def __init__(self, sandbox: Sandbox, instance: Instance, wired: Bools) -> None:
        """`wired` has a row for each satellite, and says which of its ports 1 to 4 have a link."""
        self._watched = np.zeros_like(wired)
        own = [bridge.satellite for bridge in instance.bridges if bridge.satellite is not None]
        self._watched[own] = wired[own]
        self._up: Bools = np.ones_like(wired)
        self._control = socket.socket(socket.AF_UNIX)
        self._control.connect(str(instance.control_socket(sandbox)))
        self._control.sendall(_request("true"))
        if json.loads(self._control.recv(4096))["error"]:
            raise RunError(f"{instance.daemon} cannot be told which links are up")

    def update(self, link_up: Bools) -> None:
        """Sends the changes without waiting for OVS, which takes a few milliseconds."""
        changed = np.argwhere((link_up != self._up) & self._watched).tolist()
        self._up = link_up.copy()
        for satellite, column in changed:
            with contextlib.suppress(BlockingIOError):  # discard the answers to earlier requests
                self._control.recv(1 << 20, socket.MSG_DONTWAIT)
            state = "true" if link_up[satellite, column] else "false"
            self._control.sendall(_request(port_name(satellite, column + 1), state))

    def close(self) -> None:
        """Closes the connection to the daemon."""
        self._control.close()


def _request(*arguments: str) -> bytes:
    return json.dumps({"id": 0, "method": "bfd/set-forwarding", "params": arguments}).encode()
