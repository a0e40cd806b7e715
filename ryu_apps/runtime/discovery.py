"""Makes Ryu's link discovery keep up with a constellation.

Ryu's topology service sends one LLDP probe every 50 ms, port after port. With hundreds of ports it
would notice a new link only after many seconds, and os-ken would time links out in between.

On stock Mininet the switches start one after another, so most links are known when the last one
enters, and many apps read the links only then. Here all switches connect at once. So the last
`EventSwitchEnter`, and the service's events after it, wait until the links have been found.
"""

import math
import time
from collections import deque
from typing import Any

from os_ken.base import app_manager
from os_ken.lib import hub
from os_ken.topology import event

from miniorbit.space.ports import GROUND, PORTS

from .context import ControllerContext

PATIENCE_S = 15
ROUNDS_UNTIL_TIMEOUT = 4


class _Marker:
    """An event that only shows how far an app has got through its queue."""


class Discovery:
    """Stands beside Ryu's `switches` service in a controller that observes links."""

    def __init__(self, here: ControllerContext) -> None:
        self._here, self._service = here, app_manager.lookup_service_brick("switches")
        ports = PORTS * len(here.knowledge.clusters.members[here.cluster])
        round_s = ports * self._service.LLDP_SEND_GUARD
        self._service.LINK_TIMEOUT = max(self._service.LINK_TIMEOUT, ROUNDS_UNTIL_TIMEOUT * round_s)
        self._service.register_observer(event.EventPortModify, self._service.name)
        self._service.register_handler(event.EventPortModify, self._probe_at_once)
        self._absent = {int(s) + 1 for s in here.knowledge.clusters.members[here.cluster]}
        self._held: deque[Any] = deque()
        self._send_event = self._service.send_event_to_observers
        self._service.send_event_to_observers = self._send_or_hold

    def wait_for_all_links(self) -> None:
        """Returns when every working link inside the cluster is known and the apps have heard of
        it, or after a while."""
        if self._held and not self._service.install_flow:
            # The apps' own rules bring the probes back, and the last switch may have none yet.
            self._find_links(but_to=self._held[0].switch.dp.id)
            self._release()
        self._find_links()
        self._release()
        self._wait_for_apps()

    def _send_or_hold(self, happening: Any, state: Any = None) -> None:
        is_last = False
        if isinstance(happening, event.EventSwitchEnter) and self._absent:
            self._absent.discard(happening.switch.dp.id)
            is_last = not self._absent
        if is_last or self._held:
            self._held.append(happening)
        else:
            self._send_event(happening, state)
        if is_last and self._here.is_successor:  # no start of the run will release the events
            hub.spawn(self.wait_for_all_links)

    def _release(self) -> None:
        while self._held:
            self._send_event(self._held[0])  # it may wait for room, and later events must queue
            self._held.popleft()

    def _wait_for_apps(self) -> None:
        """Returns when the apps have handled the events that they have been sent so far."""
        deadline = time.monotonic() + PATIENCE_S * self._here.clock.slowdown
        for name in self._service.get_observers(event.EventSwitchEnter(None), None):
            app, has_handled = app_manager.lookup_service_brick(name), hub.Event()
            app.register_handler(_Marker, lambda _, done=has_handled: done.set())
            self._service.send_event(name, _Marker())
            has_handled.wait(max(0, deadline - time.monotonic()))

    def _find_links(self, but_to: int | None = None) -> None:
        knowledge, clock = self._here.knowledge, self._here.clock
        deadline, fewest = math.inf, math.inf
        while time.monotonic() < deadline:
            known = {link.src for link in self._service.links}
            missing = [
                port
                for port, probes in self._service.ports.items()
                if port.port_no < GROUND and not probes.is_down and port not in known
                if self._leads_to_own_cluster(port, but_to)
            ]
            if not missing:
                return
            if len(missing) < fewest:  # on a busy machine it takes longer, but it goes on
                deadline, fewest = time.monotonic() + PATIENCE_S * clock.slowdown, len(missing)
            for port in missing:
                self._service.send_lldp_packet(port)
            hub.sleep(2 * knowledge.ephemeris.crossing_s * clock.slowdown + len(missing) / 1000)

    def _leads_to_own_cluster(self, port: Any, but_to: int | None) -> bool:
        knowledge = self._here.knowledge
        other = knowledge.constellation.neighbour_lists[port.dpid - 1][port.port_no - 1]
        is_wanted = other >= 0 and other + 1 != but_to
        return bool(is_wanted and knowledge.cluster_of[other] == self._here.cluster)

    def _probe_at_once(self, change: Any) -> None:
        self._service.send_lldp_packet(change.port)


def announce_host_moves() -> None:
    """Ryu's service raises EventHostMove but forgets to list it, so no app would get that event."""
    from os_ken.topology.switches import Switches

    if event.EventHostMove not in Switches._EVENTS:
        Switches._EVENTS.append(event.EventHostMove)
