"""Legs, antennas and fibre in the compiled loop. world/legs.py explains legs."""

import numpy as np

from miniorbit.ground.addresses import SERIAL_MASK, SERIAL_SHIFT
from miniorbit.simulator.agenda import schedule
from miniorbit.simulator.links import LINK_DOWN, NO_COVERAGE, _cross_beam, _enter_link, drop
from miniorbit.simulator.state import (
    AT_SWITCH,
    AT_TERMINAL,
    FLOW_SHIFT,
    LINK_SHIFT,
    NONE,
    State,
    outlined,
)
from miniorbit.space.ports import GROUND, PORTS
from miniorbit.world.legs import (
    BEAM_SHIFT,
    BY_FIBRE,
    DETAIL_SHIFT,
    FIBRE_UNIT_NS,
    KIND_MASK,
    MOST_LEGS,
    RECEIVER_SHIFT,
    SENDER_SHIFT,
    TERMINAL_MASK,
)


@outlined
def choose_leg(state: State, index: int, node: int, now: int) -> bool:
    """Addresses a packet for its next leg from this ground node. Returns whether it is to go up.

    Otherwise the packet is on a fibre, or has been dropped because there is no way.
    """
    packet = state.events[index]
    stream = state.streams[packet["stream"]]
    leg = state.legs[stream["destination"], node]
    packet["receiver"], packet["first_satellite"] = leg >> RECEIVER_SHIFT & TERMINAL_MASK, NONE
    packet["legs"] += 1
    if not leg or packet["legs"] > MOST_LEGS:
        drop(state, index, NO_COVERAGE)
        return False
    if leg & KIND_MASK == BY_FIBRE:
        packet["propagation"] += (leg >> DETAIL_SHIFT) * FIBRE_UNIT_NS
        schedule(state, index, AT_TERMINAL, now + (leg >> DETAIL_SHIFT) * FIBRE_UNIT_NS)
        return False
    packet["sender"] = leg >> SENDER_SHIFT
    sender = state.terminals[packet["sender"]]
    packet["first_satellite"] = sender["satellite"][leg >> BEAM_SHIFT & 1]
    address = state.terminals[packet["receiver"]]["address"] & ~(SERIAL_MASK << SERIAL_SHIFT)
    address |= (leg >> DETAIL_SHIFT & SERIAL_MASK) << SERIAL_SHIFT
    connection = stream["connection"] * state.header[0]["tells_connections_apart"]
    packet["key"] = _flow_number(state, sender["address"], address, connection) << FLOW_SHIFT
    return True


@outlined
def _flow_number(state: State, source: int, destination: int, connection: int) -> int:
    """Finds or adds a row of `state.flows`, through a hash table with linear probing."""
    mixed = np.uint64((source * 1_000_003 + destination) * 1_000_003 + connection)
    slot = np.int64(mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32))
    while True:
        slot = slot + 1 & len(state.flow_slots) - 1
        if state.flow_slots[slot] == NONE:
            header = state.header[0]
            new, state.flow_slots[slot] = state.flows[header["flows"]], header["flows"]
            new["source"], new["destination"], new["connection"] = source, destination, connection
            header["flows"] += 1
        flow = state.flows[state.flow_slots[slot]]
        is_pair = flow["source"] == source and flow["destination"] == destination
        if is_pair and flow["connection"] == connection:
            return int(np.int64(state.flow_slots[slot]))


@outlined
def cross_feeder_link(state: State, index: int, satellite: int, kind: int, now: int) -> None:
    """Carries a packet between a satellite and an antenna, past the link that terminals share."""
    packet = state.events[index]
    antenna = state.terminals[packet["sender"] if kind == AT_SWITCH else packet["receiver"]]
    beam = int(antenna["satellite"][1] == satellite)
    if antenna["satellite"][beam] != satellite:
        drop(state, index, LINK_DOWN)
        return
    if kind == AT_SWITCH:
        packet["key"] |= satellite * PORTS + GROUND - 1 << LINK_SHIFT
        _cross_beam(state, index, kind, now, antenna["delay"][beam])
    else:
        packet["beam_delay"] = antenna["delay"][beam]
        own_link = state.header[0]["first_own_link"] + 2 * packet["receiver"] + 1
        _enter_link(state, index, own_link, now)
