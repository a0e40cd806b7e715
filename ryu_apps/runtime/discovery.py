"""Makes Ryu's link discovery keep up with a constellation.

Ryu's topology service sends one LLDP probe every 50 ms, port after port. With hundreds of ports it
would notice a new link only after many seconds, and os-ken would time links out in between.
"""

import time
from typing import Any

from os_ken.base import app_manager
from os_ken.lib import hub
from os_ken.topology import event

from miniorbit.space.ports import GROUND, PORTS

from .context import ControllerContext

PATIENCE_S = 15
ROUNDS_UNTIL_TIMEOUT = 4


class Discovery:
    """Stands beside Ryu's `switches` service in a controller that observes links."""

    def __init__(self, here: ControllerContext) -> None:
        self._here, self._service = here, app_manager.lookup_service_brick("switches")
        ports = PORTS * len(here.knowledge.clusters.members[here.cluster])
        round_s = ports * self._service.LLDP_SEND_GUARD
        self._service.LINK_TIMEOUT = max(self._service.LINK_TIMEOUT, ROUNDS_UNTIL_TIMEOUT * round_s)
        self._service.register_observer(event.EventPortModify, self._service.name)
        self._service.register_handler(event.EventPortModify, self._probe_at_once)

    def wait_for_all_links(self) -> None:
        """Returns when every working link inside the cluster is known, or after a while."""
        knowledge, clock = self._here.knowledge, self._here.clock
        deadline = time.monotonic() + PATIENCE_S * clock.slowdown
        while time.monotonic() < deadline:
            known = {link.src for link in self._service.links}
            missing = [
                port
                for port, probes in self._service.ports.items()
                if port.port_no < GROUND and not probes.is_down and port not in known
                if self._leads_to_own_cluster(port)
            ]
            if not missing:
                return
            for port in missing:
                self._service.send_lldp_packet(port)
            hub.sleep(2 * knowledge.ephemeris.crossing_s * clock.slowdown + len(missing) / 1000)

    def _leads_to_own_cluster(self, port: Any) -> bool:
        knowledge = self._here.knowledge
        other = knowledge.constellation.neighbour_lists[port.dpid - 1][port.port_no - 1]
        return bool(other >= 0 and knowledge.cluster_of[other] == self._here.cluster)

    def _probe_at_once(self, change: Any) -> None:
        self._service.send_lldp_packet(change.port)


def announce_host_moves() -> None:
    """Ryu's service raises EventHostMove but forgets to list it, so no app would get that event."""
    from os_ken.topology.switches import Switches

    if event.EventHostMove not in Switches._EVENTS:
        Switches._EVENTS.append(event.EventHostMove)
