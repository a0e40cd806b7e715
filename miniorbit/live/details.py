"""What the page shows when a satellite or a cluster is clicked."""

from functools import cached_property
from typing import Any

import numpy as np

from miniorbit.errors import InputError
from miniorbit.ground.addresses import ip
from miniorbit.live.actions import check_satellite
from miniorbit.live.meters import Meters
from miniorbit.probe import Probe
from miniorbit.report.backdrop import pack
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import GROUND, PORT_NAMES, PORTS

MOST_RULES, MOST_TERMINALS = 300, 12


class Details:
    """Answers the page's questions about one satellite or one cluster."""

    def __init__(self, probe: Probe, meters: Meters) -> None:
        self._probe, self._meters, self._world = probe, meters, probe.world

    def satellite(self, number: int) -> dict[str, Any]:
        """A satellite's ports, terminals, controller and rules. The busiest rules are kept."""
        probe, motion, terminals = self._probe, self._probe.motion, self._world.terminals
        check_satellite(probe, number)
        cluster = self._world.clusters.of.item(number)
        rules = sorted(probe.flow_table(number), key=lambda rule: -rule.bytes)
        shown = sorted(rules[:MOST_RULES], key=lambda r: (r.table, -r.priority, r.match))
        served = terminals.node[np.flatnonzero((motion.beams.satellite == number).any(axis=1))]
        served = served[~terminals._is_computer[served]]
        computers = terminals._computers[terminals._carriers == number].tolist()
        return {
            "satellite": number,
            "works": bool(motion.alive[number]),
            "cluster": cluster,
            "controller": motion.controller_at.item(cluster),
            "controlDelayMs": round(motion.control_delay_ms.item(cluster, number), 1),
            "ports": [port for column in range(PORTS + 1) if (port := self._port(number, column))],
            "terminalCount": len(served),
            "terminals": [terminals.names[n] for n in served[:MOST_TERMINALS].tolist()],
            "computer": terminals.names[computers[0]] if computers else None,
            "ruleCount": len(rules),
            "rules": shown,
            "router": self._router(number) if probe._has_routers else None,
        }

    def _router(self, satellite: int) -> dict[str, Any]:
        """Each route is a terminal's name, its IP address and the next satellites."""
        facts, names = self._probe._router(satellite), self._world.terminals.names
        neighbours = self._world.constellation.neighbour_lists[satellite]
        routes = [
            (names[terminal], ip(terminal), [neighbours[port - 1] for port in ports])
            for terminal, ports in facts["routes"][:MOST_RULES]
        ]
        return facts | {"routes": routes, "routeCount": len(facts["routes"])}

    def _port(self, satellite: int, column: int) -> dict[str, Any] | None:
        counts, motion, at = self._meters.counts, self._probe.motion, (satellite, column)
        port = {
            "number": min(column + 1, GROUND),
            "load": round(self._meters.loads.item(at), 3),
            "packets": counts.packets.item(at),
            "drops": counts.drops.item(at),
        }
        if column >= GROUND - 1:
            return port | {"name": "uplink" if column == PORTS else "downlink"}
        if (neighbour := self._world.constellation.neighbours.item(at)) == NOBODY:
            return None
        state = "up" if motion.link_up[at] else "failed" if motion.link_failed[at] else "shut down"
        return port | {
            "name": PORT_NAMES[column + 1],
            "neighbour": neighbour,
            "state": state,
            "delayMs": round(motion.link_delay_ms.item(at), 1),
        }

    def cluster(self, number: int) -> dict[str, Any]:
        """A cluster's size and controller, and its geographic switching table if it has one.

        `directions` lists sets of next clusters, and `areas` has an index into it for each area.
        """
        clusters, motion, policy = self._world.clusters, self._probe.motion, self._probe.policy
        if not 0 <= number < clusters.count:
            raise InputError(f"there is no cluster {number}")
        facts = {
            "cluster": number,
            "size": len(clusters.members[number]),
            "controller": None if self._probe._has_routers else motion.controller_at.item(number),
        }
        knowledge = self._knowledge.of_shell(clusters.shell.item(number))
        failures = frozenset(
            (s, column + 1) for s, column in np.argwhere(motion.link_failed).tolist()
        )
        if not policy or not knowledge.has_isls:
            return facts
        if (table := policy.switching_table(knowledge, number, motion.step, failures)) is None:
            return facts
        directions = sorted(set(table))
        index = {direction: n for n, direction in enumerate(directions)}
        return facts | {"directions": directions, "areas": pack([index[d] for d in table], "<i2")}

    @cached_property
    def _knowledge(self) -> Knowledge:
        """The view has its own, so that its questions leave the controllers' caches alone."""
        return Knowledge(self._world.scenario, self._world.ephemeris)
