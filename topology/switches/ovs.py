"""The run's own Open vSwitch: one or more switch daemons, each with a database."""

import json
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from miniorbit.errors import RunError

from ..sandbox import _preload
from ..sandbox.namespaces import NO_IPV6, RUN_DIR, Sandbox

COUNTERS_MS = 100  # OpenFlow counters are only as fresh as this
REFRESHES_PER_S = 100  # of the counters, in all daemons together; each is a pass over the bridges
_RARE_REFRESHES = {
    "max-revalidator": "500"
}  # often enough for rules to time out: see switch_threads.c
LOCAL_PORT = 0xFFFE
_LONGEST_BACKOFF_S = 8  # between a switch's attempts to connect; seen despite `max_backoff`
SETTINGS = {
    "vlan-limit": "2",  # the trunk's tag goes on top of a routing label
    "n-handler-threads": "1",
    "n-revalidator-threads": "1",
    "stats-update-interval": "2000000000",  # nobody reads the counters in the database
}
# Each pass over the bridges touches the whole heap, and allocates hundreds of small blocks.
# Transparent huge pages help with the first, and a larger cache of free blocks with the second.
# A still larger cache keeps filling up for a long time with blocks that other threads allocated.
FAST_HEAP = "GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=32"
# The shell's process id becomes the daemon's. OVS's tools look for files with these names.
USUAL_FILES = f"--pidfile=ovs-vswitchd.pid --unixctl={RUN_DIR}/ovs-vswitchd.$$.ctl"


@dataclass(frozen=True)
class Port:
    """A port of an OVS bridge, with its OpenFlow port number."""

    name: str
    number: int
    type: str = "system"
    options: Mapping[str, str] = field(default_factory=dict)
    keeps_qdisc: bool = False
    """Whether OVS must leave the device's qdisc alone. By default it deletes what tc has set up."""
    bfd: Mapping[str, str] = field(default_factory=dict)
    mtu: int | None = None


@dataclass
class Bridge:
    """An OVS bridge to create: a satellite's switch, or a fabric bridge."""

    name: str
    dpid: str
    datapath_type: str
    ports: list[Port] = field(default_factory=list)
    satellite: int | None = None
    """The satellite that the bridge stands for, if any. Only such bridges get a controller."""


@dataclass(frozen=True)
class Instance:
    """One ovs-vswitchd daemon, with its database and its bridges.

    Instance 0 has OVS's usual file names, so that OVS's tools find it. Every other instance has its
    own network namespace, since each userspace datapath makes a device of the same name.
    """

    number: int
    bridges: list[Bridge]
    preparation: str
    """Shell commands to run in the daemon's network namespace before the daemon starts."""
    settings: Mapping[str, str] = field(default_factory=dict)
    program: str = "ovs-vswitchd"

    @property
    def daemon(self) -> str:
        """The daemon's name in the sandbox, which also names its log."""
        return f"ovs-vswitchd{self.number or ''}"

    @property
    def socket(self) -> Path:
        """The path of the database's socket, inside the sandbox."""
        return RUN_DIR / f"db{self.number or ''}.sock"

    def control_socket(self, sandbox: Sandbox) -> Path:
        """The path, from outside the sandbox, of the socket that ovs-appctl talks to."""
        pattern = f"{self.daemon}.ctl" if self.number else f"{self.daemon}.*.ctl"
        return next(sandbox.path(RUN_DIR).glob(pattern))

    def appctl(self, sandbox: Sandbox, *words: str) -> str:
        """Runs ovs-appctl on this daemon, and returns the output."""
        target = str(RUN_DIR / f"{self.daemon}.ctl") if self.number else self.daemon
        return sandbox.run(["ovs-appctl", "--target", target, *words])

    def vsctl(self, sandbox: Sandbox, *words: str) -> str:
        """Runs ovs-vsctl on this daemon's database, and returns the output."""
        return sandbox.run(["ovs-vsctl", f"--db=unix:{self.socket}", *words])

    def _add(self, sandbox: Sandbox, bridge: Bridge, fabric: str, fabric_ports: list[Port]) -> None:
        """Adds a bridge to the running daemon, and the ports that lead there to a fabric bridge."""
        rows = _Rows()
        for table, where, column, added in (
            ("Open_vSwitch", [], "bridges", [rows.insert_bridge(bridge)]),
            (
                "Bridge",
                [["name", "==", fabric]],
                "ports",
                list(map(rows.insert_port, fabric_ports)),
            ),
        ):
            mutations = [[column, "insert", ["set", added]]]
            rows.append({"op": "mutate", "table": table, "where": where, "mutations": mutations})
        sandbox.path(RUN_DIR / f"{bridge.name}.snoop").mkdir()
        _transact(sandbox, self.socket, rows)


def switch_socket(satellite: int) -> str:
    """Where the control proxy listens for this satellite."""
    return str(RUN_DIR / f"sat{satellite}.controller")


def start_database(sandbox: Sandbox, instance: Instance) -> None:
    """Creates an instance's empty database, and starts its ovsdb-server."""
    file = instance.socket.with_suffix(".db")
    script = f"ovsdb-tool create {file}; exec ovsdb-server {file} --remote=punix:{instance.socket}"
    sandbox.daemon(f"ovsdb-server{instance.number or ''}", ["sh", "-ec", f"{script} -vsyslog:off"])


def start_switches(sandbox: Sandbox, instance: Instance, slowdown: float, daemons: int = 1) -> None:
    """Writes all the instance's bridges to its database, then starts its ovs-vswitchd.

    Adding bridges one by one to a running daemon would cost it a full pass for each.
    """
    refresh_ms = max(COUNTERS_MS * slowdown, 1000 * daemons / REFRESHES_PER_S)
    freshness = {"max-revalidator": str(min(round(refresh_ms), 500))}
    _transact(
        sandbox,
        instance.socket,
        _rows(instance.bridges, {**SETTINGS, **freshness, **instance.settings}),
    )
    # On each pass the daemon polls every bridge's snooping socket, unless it cannot make one.
    for bridge in instance.bridges:
        sandbox.path(RUN_DIR / f"{bridge.name}.snoop").mkdir()
    control = f"--unixctl={RUN_DIR / instance.daemon}.ctl" if instance.number else USUAL_FILES
    daemon = f"{instance.program} unix:{instance.socket} {control} -vsyslog:off -vconsole:warn"
    _preload.offer(sandbox.pid, _preload.SWITCH_LINK)
    preloading = " ".join(_preload.preloading(sandbox.pid, _preload.SWITCH_LINK))
    daemon = f"env {FAST_HEAP} MINIORBIT_DAEMON={instance.number} {preloading} {daemon}"
    apart = ["unshare", "--net"] if instance.number else []
    sandbox.daemon(
        instance.daemon, [*apart, "sh", "-ec", f"{NO_IPV6}; {instance.preparation}; exec {daemon}"]
    )


class _Rows(list[dict[str, Any]]):
    """The operations of one transaction. Each method returns a reference to its new row."""

    def insert_row(self, table: str, **row: object) -> list[str]:
        name = f"row{len(self)}"
        self.append({"op": "insert", "table": table, "row": row, "uuid-name": name})
        return ["named-uuid", name]

    def insert_port(self, port: Port) -> list[str]:
        interface = self.insert_row(
            "Interface",
            name=port.name,
            type=port.type,
            ofport_request=["set", [port.number] * (port.number != LOCAL_PORT)],
            options=_map(port.options),
            bfd=_map(port.bfd),
            mtu_request=["set", [port.mtu] if port.mtu else []],
        )
        qos = [self.insert_row("QoS", type="linux-noop")] if port.keeps_qdisc else []
        return self.insert_row("Port", name=port.name, interfaces=interface, qos=["set", qos])

    def insert_bridge(self, bridge: Bridge) -> list[str]:
        controllers, local = [], Port(bridge.name, LOCAL_PORT, "internal")
        if bridge.satellite is not None:
            controllers.append(
                self.insert_row(
                    "Controller",
                    target=f"unix:{switch_socket(bridge.satellite)}",
                    connection_mode="out-of-band",
                    inactivity_probe=0,
                    max_backoff=1000,
                    controller_queue_size=512,
                )
            )
        return self.insert_row(
            "Bridge",
            name=bridge.name,
            datapath_type=bridge.datapath_type,
            fail_mode="secure",
            other_config=_map({"datapath-id": bridge.dpid, "disable-in-band": "true"}),
            controller=["set", controllers],
            ports=["set", [self.insert_port(port) for port in [*bridge.ports, local]]],
        )


def _rows(bridges: list[Bridge], settings: Mapping[str, str]) -> list[dict[str, Any]]:
    rows = _Rows()
    inserted = list(map(rows.insert_bridge, bridges))
    rows.insert_row("Open_vSwitch", bridges=["set", inserted], other_config=_map(settings))
    return rows


def _map(pairs: Mapping[str, str]) -> list[object]:
    return ["map", [list(pair) for pair in pairs.items()]]


def _transact(sandbox: Sandbox, where: Path, operations: list[dict[str, Any]]) -> None:
    request = {"id": 0, "method": "transact", "params": ["Open_vSwitch", *operations]}
    with socket.socket(socket.AF_UNIX) as database:
        while database.connect_ex(str(sandbox.path(where))):
            sandbox.check()
            time.sleep(0.005)
        database.sendall(json.dumps(request).encode())
        text = b""
        while not text.endswith(b"}") or text.count(b"{") != text.count(b"}"):
            if not (more := database.recv(1 << 22)):
                raise RunError("ovsdb-server closed the connection")
            text += more
    reply = json.loads(text)
    results = [reply, *(reply["result"] or [])]
    if refusal := next((result for result in results if result and result.get("error")), None):
        raise RunError(f"ovsdb-server refused the switches: {refusal}")
