"""The released functions of a terminal's links still work, though the loop no longer calls them."""

import pytest
from support import scenario, sites

from miniorbit.measurements import CAUSES
from miniorbit.simulator import access, links
from miniorbit.simulator.agenda import allocate
from miniorbit.simulator.network import Network
from miniorbit.simulator.state import AT_SWITCH, AT_TERMINAL, NONE
from miniorbit.simulator.streams import Streams
from miniorbit.world import World
from miniorbit.world.motion import Motion

MS = 1_000_000
UP, DOWN = 0, 1


def state_with(**tables):
    """A network whose terminal 0 is the site `home`."""
    rates = {"uplink_mbps": 100, "downlink_mbps": 100}
    world = World(scenario(ground={"sites": sites(home=(50, 10))}, links=rates, **tables))
    network = Network(world, Streams(world), 0)
    motion = Motion(world)
    motion.advance()
    network.update(motion)
    return network.state


def packet(state):
    """A new packet of terminal 0, which takes 1 ms to send at 12 Mbit/s."""
    index = allocate(state)
    state.events["bytes"][index] = 1500
    return index


def drops(state):
    counts = zip(CAUSES, state.header[0]["drops"], strict=True)
    return {cause: count for cause, count in counts if count}


def changed_own_link(**keys):
    return state_with(link_changes=[{"at_s": 0, "host": "home", "rate_mbps": 12, **keys}])


def test_an_own_queue_sends_packets_in_turn_until_it_is_full():
    state = changed_own_link(buffer_packets=2)
    burst = [packet(state) for _ in range(4)]
    sent = [links.leave_own_queue(state, index, UP, 0) for index in burst]
    assert sent == pytest.approx([1 * MS, 2 * MS, 3 * MS, NONE], rel=1e-5)
    assert state.events[burst[2]]["queueing"] == pytest.approx(2 * MS, rel=1e-5)
    assert drops(state) == {CAUSES[links.UPLINK]: 1}


@pytest.mark.parametrize(
    ("kind", "keys", "arrival_ms"),
    [(AT_SWITCH, {}, 4), (AT_TERMINAL, {}, 1 + 4), (AT_TERMINAL, {"delay_ms": 9}, 1 + 9)],
)
def test_a_shaped_beam_has_a_delay_and_on_the_way_down_a_queue(kind, keys, arrival_ms):
    state = changed_own_link(**keys)
    index = packet(state)
    links.cross_shaped_beam(state, index, kind, 0, 4 * MS)
    assert state.events[index]["kind"] == kind
    assert state.events[index]["due"] == pytest.approx(arrival_ms * MS, rel=1e-5)


def test_an_access_link_queues_delays_and_loses_packets():
    dish = {"hosts": ["home"], "downlink_mbps": 12, "delay_ms": 5, "buffer_packets": 2}
    state = state_with(access=dish)
    exits = [access.cross_access_link(state, packet(state), DOWN, 0) for _ in range(4)]
    assert exits == pytest.approx([6 * MS, 7 * MS, 8 * MS, NONE], rel=1e-5)
    assert drops(state) == {CAUSES[links.DOWNLINK]: 1}

    state = state_with(access=dish | {"loss": 1})
    assert access.cross_access_link(state, packet(state), DOWN, 0) == NONE
    assert drops(state) == {"random_loss": 1}


def test_the_released_numbers_of_the_curves_still_select_them():
    state = state_with(access={"hosts": ["home"], "downlink_mbps": 8, "delay_ms": 5, "loss": 0.25})
    first = state.access_links[DOWN]["first"][[access.RATE, access.DELAY, access.LOSS]]
    assert state.access_points["value"][first] == pytest.approx([0.001, 5 * MS, 0.25])
