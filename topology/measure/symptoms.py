"""Signs that an app or a controller went wrong, which the packet counts alone would not explain."""

import contextlib
import math
import shutil
from typing import Any

from miniorbit.errors import RunError

from ..control._following import lost_pairs
from ..engine.layout import constant
from ..parts import _STORM_FACTOR, EmulationParts
from ..sandbox.namespaces import search_path

STORM_FACTOR = _STORM_FACTOR
_LONGEST_FLOOD_S = 2  # many apps flood an ARP request only until its target has replied
_OTHER_KINDS = {"ipv6": "IPV6", "multicast": "IPV4_MULTICAST", "not_ip": "NOT_IP"}


def symptoms(emulation: EmulationParts) -> dict[str, Any]:
    """The summary's keys for unanswered ARP, storms, lost packets and pairs, and the like."""
    tables, control = emulation.engine.tables, emulation.control_plane
    questions, answers = tables.terminals["arp_questions"], tables.terminals["arp_answers"]
    made, copies = int(tables.header["broadcasts"]), int(tables.header["broadcast_copies"])
    oldest_s = int(tables.header["oldest_copy_ns"]) / 1e9 / emulation.options.slowdown
    has_lasted = oldest_s > _LONGEST_FLOOD_S or emulation._run_clock.met_storm
    is_storm = has_lasted and copies > STORM_FACTOR * emulation.world.constellation.size * made
    closed = {} if control.controllers else control.closed_at
    return {
        "arp_unanswered": {
            name: int(questions[terminal])
            for terminal, name in emulation.topo.host_names.items()
            if questions[terminal] and not answers[terminal]
        },
        "broadcast_storm": {"broadcasts": made, "copies": copies} if is_storm else None,
        "controller_closed": {
            "at_s": round(max(0, emulation.clock.at(min(closed.values()))), 2),
            "switches": len(closed),
        }
        if closed
        else None,
        "app_exceptions": control.counts["app_exceptions"],
        "undelivered": _undelivered(emulation),
        "lost_after_handover": {} if control.has_policy else _lost_pairs(emulation),
        "new_addresses_from_s": emulation._follower and emulation._follower.aliases_from_s,
        "ignored_qos": _has_ignored_qos(emulation),
    }


def _undelivered(emulation: EmulationParts) -> dict[str, int]:
    """By kind: the hosts' packets that are not unicast IPv4 or ARP, and have reached no host."""
    header = emulation.engine.tables.header
    missing = (header["other_sent"] - header["other_delivered"]).tolist()
    counts = {kind: missing[constant(name)] for kind, name in _OTHER_KINDS.items()}
    return {kind: count for kind, count in counts.items() if count > 0}


def _lost_pairs(emulation: EmulationParts) -> dict[str, float]:
    """The pairs of hosts that got nothing through after a handover, with its time."""
    names, found = emulation.topo.host_names, dict[str, float]()
    for ends, moved_s in sorted(lost_pairs(emulation.world, emulation.engine, math.inf)):
        found.setdefault(" and ".join(names[end] for end in sorted(ends)), round(moved_s, 2))
    return found


def _has_ignored_qos(emulation: EmulationParts) -> bool:
    """Whether an app has set up queues or policing in the database, without ovs-vsctl."""
    if emulation.control_plane.runs_only_a_policy:
        return False
    search = "--bare --columns=_uuid find QoS type!=linux-noop -- "
    search += "--columns=_uuid find Interface ingress_policing_rate>0"
    program = shutil.which("ovs-vsctl", path=search_path()) or "ovs-vsctl"  # not our guard
    with contextlib.suppress(RunError, OSError):  # the run may have failed
        return any(
            emulation.sandbox.run([program, f"--db=unix:{db}", "-t2", *search.split()]).strip()
            for db in set(emulation.databases.values())
        )
    return False
