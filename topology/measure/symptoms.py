"""Signs that an app or a controller went wrong, which the packet counts alone would not explain."""

from typing import Any

from ..parts import _STORM_FACTOR, EmulationParts

STORM_FACTOR = _STORM_FACTOR


def symptoms(emulation: EmulationParts) -> dict[str, Any]:
    """The summary's keys for unanswered ARP, storms, a lost controller and exceptions."""
    tables, control = emulation.engine.tables, emulation.control_plane
    questions, answers = tables.terminals["arp_questions"], tables.terminals["arp_answers"]
    made, copies = int(tables.header["broadcasts"]), int(tables.header["broadcast_copies"])
    is_storm = copies > STORM_FACTOR * emulation.world.constellation.size * made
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
    }
