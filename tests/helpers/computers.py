"""Scenarios with computers on board, and their round trips by an independent geometry."""

import geometry
import numpy as np
from support import scenario, sites

OSLO = 59.9, 10.8
PING_BITS = 84 * 8


def passing_over(duration_s, hosts="all", orbit_speed=60, **tables):
    """Oslo under 72 satellites. It begins on satellite OVERHEAD, which soon moves away."""
    tables["constellation"] = {"onboard_hosts": hosts, **tables.get("constellation", {})}
    tables["ground"] = {"sites": sites(oslo=OSLO), **tables.get("ground", {})}
    motion = {"orbit_speed": orbit_speed, "step_s": 0.5, "start_s": START_S}
    return scenario(duration_s=duration_s, motion=motion, **tables)


START_S, OVERHEAD = 1000, 0
COMPUTER = f"onboard{OVERHEAD}"


def beam_round_trip_ms(settings, time_s):
    """Light's way from Oslo to satellite OVERHEAD and back, and a ping's sending on both links."""
    orbit_s = START_S + settings.motion.orbit_speed * time_s
    satellite_km = geometry.satellite_km(settings.constellation, OVERHEAD, orbit_s)
    range_km = np.linalg.norm(satellite_km - geometry.ground_km(*OSLO))
    rates_mbps = settings.links.uplink_mbps, settings.links.downlink_mbps
    return 2 * range_km / geometry.LIGHT_KM_PER_MS + sum(PING_BITS / 1e3 / r for r in rates_mbps)


def round_trips(run, number=0):
    """The time and the round trip of each ping of a series. A lost ping's is None."""
    pings = run.tables["pings"]
    rows = zip(pings["ping"], pings["time_s"], pings["rtt_ms"], strict=True)
    return [(time_s, rtt_ms) for series, time_s, rtt_ms in rows if series == number]


def first_handover_s(run):
    """When Oslo first leaves a satellite."""
    table = run.tables["handovers"]
    rows = zip(table["time_s"], table["terminal_name"], strict=True)
    return min(time_s for time_s, name in rows if name == "oslo" and time_s)
