"""What the satellites tell their controllers, and when it arrives."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from miniorbit.ground.handover import SWITCH_SHARE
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


def notices(world: World, motion: Motion, news: News) -> Iterator[Notice]:
    """The notices that tell the controllers of a change in the world.

    A failed satellite sends nothing. Its neighbours report their links to it.
    """
    sent_s = tick_s = news.time_s or -warm_up_s(world)
    if news.begins_step:
        tick_s += world.scenario.ground.handover_overlap_s * SWITCH_SHARE if news.step else 0
        for cluster in range(world.clusters.count):
            yield Notice(tick_s, cluster, Tick(news.step))
    for satellite, event in _events(world, motion, news, sent_s):
        if motion.alive[satellite]:
            cluster = world.clusters.of.item(satellite)
            yield Notice(
                sent_s + motion.control_delay_ms.item(cluster, satellite) / 1000, cluster, event
            )


def briefing(world: World, motion: Motion, cluster: int, now: float) -> list[Event]:
    """The events that tell a newly started controller the present state of its cluster."""
    down = (world.constellation.neighbours != NOBODY) & ~motion.link_up
    news = News(now, motion.step, False, down, motion.link_warned, motion.beams.attachments(), [])
    news = dataclasses.replace(news, new_rates=_changed_links(motion))
    own = [notice.event for notice in notices(world, motion, news) if notice.cluster == cluster]
    return [Tick(motion.step), *own]


def _changed_links(motion: Motion) -> list[tuple[int, int]]:
    """The satellite and port of each link between satellites that has been changed at some time."""
    links = (divmod(number, PORTS) for kind, number in motion.shapes.current if kind == "isl")
    return [(satellite, column + 1) for satellite, column in links]


def _events(world: World, motion: Motion, news: News, sent_s: float) -> Iterator[tuple[int, Event]]:
    cluster_of = world.clusters.of
    switched = news.switched.copy()
    for satellite, lost in news.recovered.items():
        # A recovered satellite reports all its links, up or down, and the terminals that it lost.
        switched[satellite] = world.constellation.neighbours[satellite] != NOBODY
        for address, lost_s in lost.items():
            yield (
                satellite,
                Handover(address, satellite, None, lost_s - JUST_BEFORE_S, 0.0, news.step),
            )
    for satellite, column in np.argwhere(switched).tolist():
        up = bool(motion.link_up[satellite, column])
        yield satellite, LinkChange(satellite, column + 1, up, news.step)
    new_rates = list(news.new_rates)
    if news.recovered:  # a satellite could not report while it was down
        new_rates += [link for link in _changed_links(motion) if link[0] in news.recovered]
    for satellite, port in new_rates:
        yield satellite, CapacityChange(satellite, port, motion.link_bps.item(satellite, port - 1))
    for satellite, column in np.argwhere(news.warned).tolist():
        yield satellite, ShutdownWarning(satellite, column + 1)
    for address, old, new, overlap_s in news.attachments:
        ends = None if old == NOBODY else old, None if new == NOBODY else new
        event = Handover(address, *ends, sent_s, overlap_s, news.step)
        if new != NOBODY:
            yield new, event
        if old != NOBODY and (new == NOBODY or cluster_of[old] != cluster_of[new]):
            yield old, event
