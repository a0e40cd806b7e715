"""Draws the tables of a scenario that describe its network: orbits, links, ground and routing.

The satellites are few and fly high. That covers most of the Earth, and keeps a run short.
"""

import math
from pathlib import Path

import numpy as np
import tifffile

EARTH_RADIUS_KM, EARTH_GM_KM3_S2 = 6378.135, 398_600.8
ELEMENTS = (
    "OBJECT_NAME EPOCH MEAN_MOTION ECCENTRICITY INCLINATION RA_OF_ASC_NODE ARG_OF_PERICENTER "
    "MEAN_ANOMALY NORAD_CAT_ID BSTAR"
)
EXAMPLES = Path(__file__).parents[2] / "examples"
NORTHERN_SHUTDOWN = """from miniorbit.plugins import LinkRule
class NorthernShutdown(LinkRule):
    def is_on(self, links):
        return ~links.between_planes | (links.latitude_deg.max(axis=1) < 40)
"""


def constellation(dice):
    kind = dice.choices(["one shell", "two shells", "file"], [7, 2, 1])[0]
    if kind == "file":
        table = _real_orbits(dice)
    elif kind == "two shells":
        table = {"shells": [_shell(dice), _shell(dice)]}
    else:
        table = _shell(dice)
        if "isls" not in table and dice.chance(0.1):
            table["isls_file"] = _isls_file(dice, table["planes"], table["satellites_per_plane"])
    return table | dice.some(0.3, shutdown_latitude_deg=[65, 90], shutdown_warning_s=[2, 4])


def _shell(dice):
    shell = {
        "pattern": dice.choice(["star", "delta"]),
        "planes": dice.choice([3, 4]),
        "satellites_per_plane": dice.choice([5, 6]),
        "altitude_km": dice.choice([4000, 5000, 6000]),
    }
    is_star = shell["pattern"] == "star"
    shell["inclination_deg"] = dice.choice([75, 88] if is_star else [45, 55])
    shell |= dice.some(0.3, first_node_deg=[-70, 25])
    shell |= dice.some(0.2, isls=["grid", "none", "none", [[0, 1]], [[0, 1], [1, -1]]])
    if is_star and dice.chance(0.3):
        shell |= dice.one(plane_spacing_deg=[45, 50], seam_spacing_deg=[30, 50])
    if dice.chance(0.4):
        shell |= dice.one(phase_offset_deg=[0, 20], phasing_factor=[0, 2], half_slot_shift=[True])
    return shell


def _isls_file(dice, planes, slots):
    """A ring in each plane, and most of the links between neighbouring planes."""
    satellites = range(planes * slots)
    rings = [(n, n - n % slots + (n + 1) % slots) for n in satellites]
    across = [(n - slots, n) for n in satellites[slots:] if dice.chance(0.7)]
    return dice.write("isls.csv", rings + across)


def _real_orbits(dice):
    rows = [ELEMENTS.split()]
    for planes, altitude_km, inclination_deg in ((4, 4500, 86), (3, 5500, 70)):
        period_s = math.tau * math.sqrt((EARTH_RADIUS_KM + altitude_km) ** 3 / EARTH_GM_KM3_S2)
        for plane, slot in np.ndindex(planes, 6):
            orbit = 86_400 / period_s, 0.0001, inclination_deg, 180 * plane / planes, 0
            number, anomaly_deg = len(rows), 60 * slot + 11 * plane
            rows.append([f"SAT {number}", "2026-01-01T00:00:00", *orbit, anomaly_deg, number, 0])
    table = {"orbits_file": dice.write("orbits.csv", rows)}
    return table | dice.some(0.5, shell=[0, 1, [0, 1], "all"], sorting=["by_data", "fixed_gaps"])


def motion(dice, has_orbits_file):
    table = {"orbit_speed": dice.choice([0, 0, 1, 40, 100]), "start_s": dice.randrange(86_400)}
    table |= dice.some(0.5, step_s=[0.5, 0.5, 2])
    table |= dice.some(0.2, start_jitter_s=[5000], skip_idle_s=[0, 1])
    if has_orbits_file:
        table |= dice.some(0.5, start_time=["2026-01-02T12:00:00"])
    return table


def links(dice, has_antennas):
    table = dice.some(
        0.5,
        isl_mbps=[4, 20, 50],
        downlink_mbps=[4, 20, 50],
        uplink_mbps=[4, 20],
        priority_queues=[True, True, True, False],
    )
    table |= dice.some(0.25, packet_bytes=[500, 1000, 3000], buffer_packets=[5, 60, 100])
    table |= dice.some(0.15, hop_limit=[2, 30, 254], rate_scale=[0.25, 0.5])
    if has_antennas:
        table |= dice.some(0.5, antenna_mbps=[4, 30])
    return table


def clusters(dice):
    return dice.some(0.5, planes=[2, 4], slots=[3, 6])


def routing(dice):
    return dice.some(
        0.2,
        update_interval_s=[0.5, 2],
        overload=[0.5, 1.2],
        k_paths=[1, 5],
        idle_timeout_s=[1, 10],
        path_selection=["best_of_k", "weighted", "min_cut"],
        share_loads=[True],
        control_delay=[False],
        takeover_s=[0.3, 2],
        elb_fairly_busy=[0.3],
        elb_busy=[0.9],
    )


def control_channel(dice):
    """Mild enough for routing to settle in the times that the checks allow."""
    lossy = dice.chance(0.15)
    keys = dice.some(0.1, control_rate_mbps=[10, 100], compute_ms=[2, 10])
    return keys | dice.some(lossy, control_loss=[0.02, 0.1], control_timeout_ms=[2, 5])


def routers(dice):
    """Only `ospf` and `isis` heed these keys. The other apps' run folders must still keep them."""
    keys = dice.some(0.3, ospf_daemon=["bird", "frr"], hello_s=[1, 2], dead_s=[4, 10])
    keys |= dice.some(0.3, metric=["hops", "delay"], metric_tolerance=[0, 0.3])
    keys |= dice.some(0.1, backbone_planes=[1])
    built_in = EXAMPLES.parent / "topology/_routers"
    for protocol, daemon in (("ospf", keys.get("ospf_daemon", "bird")), ("isis", "frr")):
        if dice.chance(0.1):
            keys[f"{protocol}_template"] = name = f"{daemon}-{protocol}.j2"
            (dice.folder / name).write_text((built_in / name).read_text())
    return keys


def idlb_additions(dice):
    return dice.some(
        0.15, connection_counters=[False], sideways_exits=[False], announce_moves=[False]
    )


def plugins(dice, values):
    """Puts a user's rules into a scenario. The link rule keeps the grid, which events may name."""

    def write(name, code=None):
        (dice.folder / name).write_text(code or (EXAMPLES / name).read_text())
        return name

    if dice.chance(0.15):
        values["ground"]["handover"] = write("early_handover.py")
    if dice.chance(0.2):
        values["clusters"]["placement"] = write("border_controllers.py")
    if dice.chance(0.15) and not values["constellation"].keys() & {"isls", "isls_file"}:
        values["constellation"]["isls"] = write("northern_shutdown.py", NORTHERN_SHUTDOWN)


def ground(dice, needs_gateways):
    """Returns the table, and the named places by kind. The first two sites are the main pair."""
    # Without links between the satellites or the shells, only nearby places reach each other.
    centre, reach_deg = (dice.uniform(-35, 35), dice.uniform(-110, 110)), 20
    if not needs_gateways or dice.chance(0.3):
        reach_deg = 70

    def draw_places(name, count):
        return [
            {
                "name": f"{name}{number}",
                "latitude_deg": round(centre[0] + dice.uniform(-0.4, 0.4) * reach_deg, 2),
                "longitude_deg": round(centre[1] + dice.uniform(-1, 1) * reach_deg, 2),
            }
            for number in range(count)
        ]

    places = {
        "sites": draw_places("site", dice.choice([2, 3, 4])),
        "gateways": draw_places("gateway", dice.choice([1, 2, 3])),
        "pops": draw_places("pop", dice.choice([1, 2]) if dice.chance(0.25) else 0),
        "terminals": draw_places("user", 3 if dice.chance(0.2) else 0),
    }
    table = {"terminals": 0}
    if not needs_gateways and dice.chance(0.3):
        table["gateways"] = dice.choice([1, 2] if places["pops"] else [0, 1, 2])
        places["gateways"] = []
    inline_keys = {"sites": "sites", "gateways": "gateway_sites", "pops": "pops"}
    for kind, listed in places.items():
        if listed and kind in inline_keys and dice.chance(0.8):
            table[inline_keys[kind]] = listed
        elif listed:
            table |= _places_file(dice, kind, listed)
    for site in table.get("sites", ()):
        site |= dice.some(0.1, speed_km_h=[50, 3000], heading_deg=[0, 200])
        if places["pops"]:
            site |= dice.some(0.3, pop=[pop["name"] for pop in places["pops"]])
    if not places["terminals"] and dice.chance(0.25):
        table["terminals"] = 3
        table |= dice.some(0.8, terminal_pool=[3, 50])
        if dice.chance(0.7):
            table["population_file"] = _population_file(dice, *centre)
    if places["gateways"]:
        table |= dice.some(0.6 if needs_gateways else 0.2, gateway_antennas=[1, 2, 4])
    if places["pops"]:
        table |= dice.some(0.3, fibre_us_per_km=[4, 8], fibre_range_km=[3000, 9000])
    table |= dice.some(0.3, handover=["highest", "longest", "load"])
    table |= dice.some(0.3, handover_overlap_s=[0, 0.6, 1.8, 1.8])
    table |= dice.some(0.15, terminal_elevation_deg=[0, 20], gateway_elevation_deg=[0, 20])
    table |= dice.some(0.1, max_range_km=[8500], moving_share=[0.5, 1], moving_speed_km_h=[3000])
    return table, places


def _places_file(dice, kind, places):
    rows = [[*place.values(), "yes"] for place in places]
    keys, header = {}, ["name", "latitude", "longitude", "open"]
    if dice.chance(0.4):
        header = ["název", "šířka", "délka", "open"]
        keys[f"{kind}_columns"] = {"name": header[0], "latitude": header[1], "longitude": 3}
    if dice.chance(0.4):
        rows.append(["closed", 0, 0, "no"])
        keys[f"{kind}_filter"] = {"open": "yes"}
    return keys | {f"{kind}_file": dice.write(f"{kind}.csv", [header, *rows])}


def _population_file(dice, latitude_deg, longitude_deg):
    """A GeoTIFF of four cells. It reaches the equator, where every shell has coverage."""
    cell_size = 33550, "d", 3, (20, 20, 0)
    north_west = 33922, "d", 6, (0, 0, 0, longitude_deg - 20, 20 + latitude_deg / 4, 0)
    in_degrees = 34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 2)
    density = np.array([[10, 0], [200, 50]], np.float32)
    tags = [cell_size, north_west, in_degrees]
    tifffile.imwrite(dice.folder / "people.tif", density, extratags=tags)
    return "people.tif"
