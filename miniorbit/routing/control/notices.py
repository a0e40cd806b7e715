"""What the satellites tell their controllers, and when it arrives."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from miniorbit._control_channel import ControlChannel
from miniorbit.ground.addresses import terminal_of
from miniorbit.ground.handover import SWITCH_SHARE
from miniorbit.routing.control.message_sizes import NOTICE
from miniorbit.routing.interface._causes import UNPLANNED, WHOLE_NETWORK, Cause, Causes
from miniorbit.routing.interface.events import (
    CapacityChange,
    Event,
    Handover,
    LinkChange,
    ShutdownWarning,
    Tick,
)
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import PORTS
from miniorbit.world import World
from miniorbit.world.motion import Motion, News

JUST_BEFORE_S = 1e-6  # a terminal lost its failed satellite before it found the next


class Notice(NamedTuple):
    """An event for a cluster's controller, and the time at which it arrives."""

    due_s: float
    cluster: int
    event: Event


class Briefing(NamedTuple):
    """The events from `briefing`, as one message to a controller that succeeds a failed one."""

    events: list[Event]


def warm_up_s(world: World) -> float:
    """How long before the traffic starts the controllers are told of step 0."""
    return max(0.5, 3 * world.ephemeris.crossing_s)


def notices(
    world: World, motion: Motion, news: News, _channel: ControlChannel | None = None
) -> Iterator[Notice]:
    """The notices that tell the controllers of a change in the world.

    A failed satellite sends nothing. Its neighbours report their links to it.
    """
    sent_s = tick_s = news.time_s or -warm_up_s(world)
    if news.begins_step:
        tick_s += world.scenario.ground.handover_overlap_s * SWITCH_SHARE if news.step else 0
        for cluster in range(world.clusters.count):
            causes = (Cause(tick_s, "step", cluster),) if news.time_s else ()
            yield Notice(tick_s, cluster, Tick(news.step, _causes=causes))
    for satellite, event in _events(world, motion, news, sent_s):
        if motion.alive[satellite]:
            cluster = world.clusters.of.item(satellite)
            delay_s = motion.control_delay_ms.item(cluster, satellite) / 1000
            if _channel and sent_s > 0:
                yield Notice(_channel.notice(satellite, sent_s, delay_s, NOTICE), cluster, event)
            else:
                yield Notice(sent_s + delay_s, cluster, event)


def briefing(
    world: World, motion: Motion, cluster: int, now: float, _lost_s: float | None = None
) -> list[Event]:
    """The events that tell a newly started controller the present state of its cluster.

    `_lost_s` is when the cluster lost its earlier controller.
    """
    down = (world.constellation.neighbours != NOBODY) & ~motion.link_up
    news = News(now, motion.step, False, down, motion.link_warned, motion.beams.attachments(), [])
    news = dataclasses.replace(news, new_rates=_changed_links(motion))
    own = [notice.event for notice in notices(world, motion, news) if notice.cluster == cluster]
    causes = (Cause(now if _lost_s is None else _lost_s, "takeover", cluster),)
    return [dataclasses.replace(event, _causes=causes) for event in (Tick(motion.step), *own)]


def _changed_links(motion: Motion) -> list[tuple[int, int]]:
    """The satellite and port of each link between satellites that has been changed at some time."""
    links = (divmod(number, PORTS) for kind, number in motion.shapes.current if kind == "isl")
    return [(satellite, column + 1) for satellite, column in links]


def _just_repaired(motion: Motion, news: News) -> list[tuple[int, ...]]:
    """Each satellite, and each link's pair of satellites, whose failure has ended in this news."""
    latest = itertools.takewhile(lambda entry: entry[0] == news.time_s, reversed(motion.outage_log))
    return [o.subject for _, begins, o in latest if not begins and o.kind != "controller"]


def _events(world: World, motion: Motion, news: News, sent_s: float) -> Iterator[tuple[int, Event]]:
    cluster_of, repaired = world.clusters.of, _just_repaired(motion, news)

    def cause(kind: str, satellite: int) -> Causes:
        cluster = WHOLE_NETWORK if kind in UNPLANNED else cluster_of.item(satellite)
        return (Cause(news.time_s, kind, cluster),) if news.time_s else ()  # not the first state

    def name(address: int) -> str:
        return world.terminals.names[terminal_of(address)]

    switched = news.switched.copy()
    for satellite, lost in news.recovered.items():
        # A recovered satellite reports all its links, up or down, and the terminals that it lost.
        switched[satellite] = world.constellation.neighbours[satellite] != NOBODY
        for address, lost_s in lost.items():
            left = address, satellite, None, lost_s - JUST_BEFORE_S, 0.0, news.step
            yield satellite, Handover(*left, name(address), _causes=cause("repair", satellite))
    failed = motion.link_failed
    for satellite, column in np.argwhere(switched).tolist():
        up = bool(motion.link_up[satellite, column])
        link = {satellite, world.constellation.neighbours.item(satellite, column)}
        if any(link.issuperset(subject) for subject in repaired):
            kind = "repair"
        else:
            kind = "failure" if failed[satellite, column] else "shutdown"
        causes = cause(kind, satellite)
        yield satellite, LinkChange(satellite, column + 1, up, news.step, _causes=causes)
    new_rates = list(news.new_rates)
    if news.recovered:  # a satellite could not report while it was down
        new_rates += [link for link in _changed_links(motion) if link[0] in news.recovered]
    for satellite, port in new_rates:
        rate_bps = motion.link_bps.item(satellite, port - 1)
        causes = cause("repair" if satellite in news.recovered else "capacity", satellite)
        yield satellite, CapacityChange(satellite, port, rate_bps, _causes=causes)
    for satellite, column in np.argwhere(news.warned).tolist():
        yield (
            satellite,
            ShutdownWarning(satellite, column + 1, _causes=cause("shutdown", satellite)),
        )
    for address, old, new, overlap_s in news.attachments:
        ends = None if old == NOBODY else old, None if new == NOBODY else new
        kind = "handover" if old == NOBODY or motion.alive[old] else "failure"
        causes = cause(kind, old if new == NOBODY else new)
        event = Handover(
            address, *ends, sent_s, overlap_s, news.step, name(address), _causes=causes
        )
        if new != NOBODY:
            yield new, event
        if old != NOBODY and (new == NOBODY or cluster_of[old] != cluster_of[new]):
            yield old, event
