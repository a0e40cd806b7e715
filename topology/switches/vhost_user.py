"""Connects the shaper to Open vSwitch through shared memory, by the vhost-user protocol.

OVS's DPDK build has a kind of port that is meant for a virtual machine's network card. This file
plays the hypervisor: it tells OVS where the shared memory and its rings are. engine/vhost.c then
plays the card's driver. It needs no huge pages, no kernel module and no device.
"""

import contextlib
import os
import socket
import struct
import subprocess
from functools import cache
from pathlib import Path

from miniorbit.errors import RunError

from ..engine.layout import RING_BYTES, RING_OFFSETS, constant
from ..sandbox.namespaces import RUN_DIR, Sandbox
from ._versions import polling_problem
from .ovs import Port
from .trunk import MTU, SWITCH_END, TRUNK_PORT

DPDK_DAEMON = Path("/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk")
DPDK_SETTINGS = {
    "dpdk-init": "true",
    # Without --legacy-mem, OVS adds --in-memory, which needs huge pages.
    "dpdk-extra": "--no-huge --legacy-mem -m 72 --no-pci --no-shconf --no-telemetry --iova-mode=va",
}
SET_FEATURES, SET_OWNER, SET_MEM_TABLE = 2, 3, 5
SET_VRING_NUM, SET_VRING_ADDR, SET_VRING_BASE = 8, 9, 10
SET_VRING_KICK, SET_VRING_CALL, SET_PROTOCOL_FEATURES, SET_VRING_ENABLE = 12, 13, 16, 18
FEATURES = 1 << 32 | 1 << 30 | 1 << 22  # virtio 1.0, protocol features, several pairs of rings
SEVERAL_QUEUES = 1  # a protocol feature
BASE_ADDRESS = 1 << 32  # where we claim to have mapped the memory; OVS only subtracts it again
PATIENCE_S = 120
ADVICE = "try --trunk afxdp"


@cache
def vhost_user_problem() -> str | None:
    """Why this machine cannot have a vhost-user trunk, or None if it can."""
    if problem := polling_problem() or polling_problem(str(DPDK_DAEMON)):
        return problem
    if not DPDK_DAEMON.exists():
        return "Open vSwitch's DPDK build is missing; apt install openvswitch-switch-dpdk"
    if not any(Path("/usr/lib").glob("*/dpdk/pmds-*/librte_mempool_ring.so*")):
        return "DPDK's librte-mempool-ring is missing; run scripts/setup.sh"
    trial = subprocess.run([DPDK_DAEMON, "--version"], capture_output=True, check=False)
    return "Open vSwitch's DPDK build does not run on this processor" if trial.returncode else None


class VhostUserTrunk:
    """One trunk's control socket. OVS drops the port if the socket closes."""

    def __init__(self, sandbox: Sandbox, number: int) -> None:
        self._sandbox, self._number, path = sandbox, number, RUN_DIR / f"trunk{number}.vhost"
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.bind(str(sandbox.path(path)))
        self._socket.listen()
        options = {"vhost-server-path": str(path)}
        self.port = Port(SWITCH_END, TRUNK_PORT, "dpdkvhostuserclient", options, mtu=MTU)
        """The port for the fabric bridge. OVS connects to us when it makes that port."""

    def attach(self, memory_file: int, signal_file: int) -> None:
        """Waits for OVS, and hands it the shared memory and an eventfd that wakes the shaper."""
        self._accept()
        try:
            self._send(SET_OWNER)
            self._send(SET_FEATURES, "Q", FEATURES)
            self._send(SET_PROTOCOL_FEATURES, "Q", SEVERAL_QUEUES)
            region = 0, os.fstat(memory_file).st_size, BASE_ADDRESS, 0
            self._send(SET_MEM_TABLE, "I4x4Q", 1, *region, file=memory_file)
            rings = range(constant("RINGS_PER_TRUNK"))
            for ring in rings:  # OVS starts as soon as all the rings that it knows of are ready
                self._send(SET_VRING_CALL, "Q", ring, file=signal_file)
            for ring in rings:
                start = BASE_ADDRESS + (self._number * len(rings) + ring) * RING_BYTES
                self._send(SET_VRING_NUM, "II", ring, constant("RING_SLOTS"))
                self._send(SET_VRING_BASE, "II", ring, 0)
                self._send(SET_VRING_ADDR, "I4x3Q8x", ring, *(start + at for at in RING_OFFSETS))
                self._send(SET_VRING_KICK, "Q", ring, file=signal_file)  # unused, since OVS polls
            for ring in reversed(rings):
                self._send(SET_VRING_ENABLE, "II", ring, 1)
        except OSError as error:
            raise RunError(f"Open vSwitch closed its vhost-user port ({error}); {ADVICE}") from None

    def close(self) -> None:
        """Closes the socket."""
        self._socket.close()

    def _accept(self) -> None:
        self._socket.settimeout(0.1)
        for _ in range(10 * PATIENCE_S):
            with contextlib.suppress(TimeoutError):
                connection = self._socket.accept()[0]
                self._socket.close()
                self._socket = connection
                return
            try:
                self._sandbox.check()
            except RunError as error:
                raise RunError(f"{error}\n{ADVICE}") from None
        raise RunError(f"Open vSwitch did not open its vhost-user port; {ADVICE}")

    def _send(self, request: int, form: str = "", *values: int, file: int | None = None) -> None:
        body = struct.pack(f"={form}", *values)
        message = struct.pack("=III", request, 1, len(body)) + body  # version 1 of the protocol
        if file is None:
            self._socket.sendall(message)
        else:
            socket.send_fds(self._socket, [message], [file])
