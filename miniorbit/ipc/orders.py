"""What the emulation tells the controller processes when it starts them."""

from dataclasses import dataclass
from pathlib import Path

from miniorbit.apps import App
from miniorbit.scenario import Scenario


@dataclass(frozen=True)
class ControllerOrders:
    """The controllers' start-up settings. The emulation pickles them to a file for the launcher."""

    scenario: Scenario
    app: App
    directory: list[int]
    """Each terminal's layer 2 address, for answering ARP."""
    addresses: list[tuple[str, int]]
    """Where each cluster's controller must listen for OpenFlow."""
    wire_socket: str
    """Where the control proxy listens for the controllers."""
    logs: Path
    trailer_bytes: int
    """The bytes that the shaper adds to each frame, which the switches' counters include."""
    log_rules: bool
    """Whether to write every rule to a file, for a back end that finds paths from the rules."""
    ryu_arguments: tuple[str, ...] = ()
    """Options as ryu-manager takes them."""
    keep_going: bool = False
    """Whether an ordinary app's exception is only logged and counted."""
    rest_sockets: tuple[int, ...] = ()
    """For each cluster, an inherited socket that listens on the machine's loopback."""
    _follows_hosts: bool = False
    _names: tuple[str, ...] = ()
    """Each terminal's name."""
    _flow_classes: tuple[int, ...] = ()
    """The QoS class of each of the scenario's iperf3 flows."""
    _absent: frozenset[int] = frozenset()
    """The bent pipes whose switches are started only when they are about to rise, or never."""


NEEDS_RYU = 3
"""The launcher's exit status if an app imports a part of Ryu that os-ken has dropped."""


@dataclass(frozen=True)
class AppFacts:
    """What the launcher found out when it imported the apps on trial."""

    uses_topology: bool = False
    observes_links: bool = False
    rest_port: int | None = None
    """The first port of the REST interface, if an app has one."""
