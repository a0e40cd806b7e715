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
    """Where the relay listens for the controllers."""
    logs: Path
    trailer_bytes: int
    """The bytes that the link engine adds to each frame, which the switches' counters include."""
    log_rules: bool
    """Whether to write every rule to a file, for a back end that finds paths from the rules."""
