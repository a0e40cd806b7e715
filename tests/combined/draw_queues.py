"""Adds queue disciplines to a scenario that has been drawn."""

NAMES = ["droptail", "codel", "fq_codel", "red"]
CODEL = {"ecn": [True, False], "codel_target_ms": [3, 20], "codel_interval_ms": [50, 200]}
PARAMETERS = {
    "droptail": {},
    "codel": CODEL,
    "fq_codel": CODEL | {"fq_quantum_bytes": [300, 3000], "fq_flows": [2, 64]},
    "red": {
        "ecn": [True],
        "red_min_packets": [3, 4.5],
        "red_max_packets": [12, 40],
        "red_probability": [0.02, 0.5],
        "red_weight": [0.001, 0.01],
    },
}


def add_disciplines(dice, values, has_antennas):
    if dice.chance(0.6):
        return
    links = values["links"]
    links["queue"] = dice.choice(NAMES[1:])
    links |= dice.some(0.3, **PARAMETERS[links["queue"]])
    links |= dice.some(0.15, isl_queue=NAMES, uplink_queue=NAMES, downlink_queue=NAMES)
    links |= dice.some(0.3 * bool(has_antennas), antenna_queue=NAMES)
    if values["access"]:
        values["access"] |= dice.some(0.3, queue=NAMES)
    for change in values["link_changes"]:
        if dice.chance(0.5):
            change["queue"] = dice.choice(NAMES)
            change |= dice.some(0.5, **PARAMETERS[change["queue"]])
