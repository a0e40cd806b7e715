"""Draws scenarios that are hard on routing: fast orbits, many handovers and overloaded links.

Nothing fails in them. Only loops are checked, because the other checks need a light load.
"""

import tomli_w
from dice import Dice
from trials import look_for_loops


def draw(dice):
    """The values of a scenario, which extends the demo."""
    planes, slots = dice.randint(6, 8), dice.randint(10, 14)
    is_star = dice.chance(0.7)
    return {
        "extends": "demo",
        "duration_s": 8,
        "stop_s": 8,
        "constellation": {
            "pattern": "star" if is_star else "delta",
            "inclination_deg": 86.4 if is_star else 55,
            "planes": planes,
            "satellites_per_plane": slots,
            "shutdown_latitude_deg": dice.choice([75, 80, 90]),
        },
        "motion": {"orbit_speed": dice.choice([40, 80, 120])},
        "clusters": {"planes": dice.randint(2, 4), "slots": dice.randint(3, 5)},
        "links": {"isl_mbps": dice.choice([2, 4, 10]), "buffer_packets": dice.choice([30, 60])},
        "ground": {
            "sites": [],
            "gateways": 0,
            "terminals": dice.choice([6, 12]),
            "handover_overlap_s": dice.choice([0, 0.5, 1.5, 3]),
        },
        "routing": {"update_interval_s": dice.choice([0.25, 0.5, 1])},
        "traffic": {
            "flows": [],
            "pings": [],
            "gateway_share": 0,
            "sessions": dice.choice([30, 60]),
            "session_mbps": dice.choice([0.5, 1, 2]),
            "session_mean_s": 6,
        },
    }


def try_congested_seed(seed, folder, apps):
    """Simulates the scenario of this seed under each app, in a new folder. Returns the score."""
    folder.mkdir(parents=True)
    file = folder / "scenario.toml"
    file.write_text(tomli_w.dumps(draw(Dice(seed, folder)) | {"seed": seed}), encoding="utf-8")
    return look_for_loops(file, apps)
