"""One satellite's router: its namespace, its daemon, and the switch that forwards by its routes."""

import asyncio
from collections.abc import Callable, Iterable

from miniorbit.ground.addresses import FIRST_IP

from .bridge import Bridge
from .configuration import Design, render
from .daemons import Daemon
from .kernel import Kernel
from .messages import Ports
from .table import ForwardingTable


class Router:
    """Tells the daemon what happens to its satellite, and copies the daemon's routes to the switch.

    `routes_changed` is called with the terminals whose rules have been written.
    """

    def __init__(
        self,
        satellite: int,
        design: Design,
        terminals: int,
        daemon: Daemon,
        bridge: Bridge,
        routes_changed: Callable[[Iterable[int]], None],
    ) -> None:
        self._satellite, self._design, self._routes_changed = satellite, design, routes_changed
        self.daemon, self.bridge = daemon, bridge
        self.kernel = Kernel(satellite, design.neighbours[satellite])
        self.table = ForwardingTable(terminals)
        self.attached: set[int] = set()
        self.announced: set[int] = set()
        self._ports = Ports([False] * 4, [])
        self._configuration = ""
        self._configuring = asyncio.Lock()
        asyncio.get_running_loop().add_reader(self.kernel.events, self._copy_routes)

    async def start(self) -> None:
        """Starts the daemon, with the links and terminals that have been set so far."""
        self._configuration = render(self._design, self._satellite, self._ports.costs)
        await self.daemon.start(self._configuration, self.kernel.enter)

    def set_ports(self, ports: Ports) -> bool:
        """Takes the interfaces up or down. Returns whether the daemon needs `reconfigure`."""
        before, self._ports = self._ports, ports
        for port in self.kernel.taps:
            if ports.up[port - 1] != before.up[port - 1]:
                self.kernel.set_port(port, up=ports.up[port - 1])
        if ports.up != before.up and self._configuration:
            self._copy_routes(whole=True)
        return ports.costs != before.costs and bool(self._configuration)

    async def reconfigure(self) -> None:
        """Gives the daemon the present costs, unless its template makes no use of them."""
        async with self._configuring:
            configuration = render(self._design, self._satellite, self._ports.costs)
            if configuration != self._configuration:
                self._configuration = configuration
                await self.daemon.configure(configuration)

    def attach(self, terminals: set[int]) -> None:
        """Has the switch send these terminals' packets down, whatever the daemon's routes say."""
        for terminal in terminals ^ self.attached:
            self.bridge.set_beam(terminal, present=terminal in terminals)
        self.attached = terminals
        self.bridge.flush()

    def announce(self, terminals: set[int]) -> None:
        """Puts these terminals' addresses on the loopback interface, for the daemon to find."""
        for terminal in terminals ^ self.announced:
            self.kernel.set_address(FIRST_IP + terminal, present=terminal in terminals)
        self.announced = terminals

    def _copy_routes(self, *, whole: bool = False) -> None:
        if whole or (routes := self.kernel.changed_routes()) is None:
            changed = self.table.update(self.kernel.all_routes(), whole=True)
        else:
            changed = self.table.update(routes)
        for terminal, ports in changed.items():
            self.bridge.set_route(terminal, ports)
        if changed:
            self.bridge.flush()
            self._routes_changed(changed)
