"""Warns of queue settings that can have no effect."""

from miniorbit.errors import caution
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.scenario._queues import USED_BY, LinksQueues
from miniorbit.world.access import USUAL_BUFFER_PACKETS
from miniorbit.world.shaping import OneWayLink, Shape, TimedShape


def gives_a_queue(shape: Shape) -> bool:
    """Whether a terminal's own link has a queue under this shape."""
    return bool(shape.rate_bps or shape.buffer_bytes)


def no_queue_caveat(link: OneWayLink, shape: Shape, terminals: Terminals) -> str | None:
    """Says so if a host's link is given a discipline, but has no queue."""
    if link.kind == "isl" or not shape._queue or gives_a_queue(shape):
        return None
    if terminals.is_antenna[link.number] or terminals.has_access_link[link.number]:
        return None
    return (
        f"the discipline of {terminals.names[link.number]}'s own link has no effect while that "
        "link has no rate; set one, or set links.uplink_queue and links.downlink_queue for the "
        "links that a satellite's terminals share"
    )


def warn_of_unused_keys(scenario: Scenario, terminals: Terminals, shapes: list[TimedShape]) -> None:
    """Checks a scenario's queue keys. `shapes` are its link changes and fades."""
    links, access, usual = scenario.links, scenario.access, LinksQueues()
    used = {links.queue, links.isl_queue, links.uplink_queue, links.downlink_queue}
    used |= {links.antenna_queue, access.queue, *(change.queue for change in scenario.link_changes)}
    for key, names in USED_BY.items():
        if getattr(links, key) != getattr(usual, key) and used.isdisjoint(names):
            caution(f"links.{key}: has no effect, as no queue is {' or '.join(names)}")
    if links.antenna_queue and not scenario.relays:
        caution("links.antenna_queue: has no effect without ground.gateway_antennas")
    buffers = [links.buffer_packets, *(c.buffer_packets or 0 for c in scenario.link_changes)]
    buffers.append(access.is_on * (access.buffer_packets or USUAL_BUFFER_PACKETS))
    if "red" in used and (links.red_min_packets or 0) > max(buffers):
        caution("links.red_min_packets: is more than any buffer holds, so RED never acts")
    with_queue = {timed.link for timed in shapes if gives_a_queue(timed.shape)}
    caveats = (
        no_queue_caveat(t.link, t.shape, terminals) for t in shapes if t.link not in with_queue
    )
    for caveat in sorted(set(filter(None, caveats))):
        caution(f"link_changes: {caveat}")
