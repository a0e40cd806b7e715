"""Makes features meet on one link at one time, which independent draws seldom do.

Each function adds to a scenario's drawn `values`, and leaves the rest of the scenario as it is.
"""


def _add_flow(dice, stage, values, rates_mbps):
    """Adds a UDP flow between the main pair. Returns one of the flow's two sites."""
    source, destination = dice.sample(stage.main_pair, 2)
    flow = {"source": source, "destination": destination, "protocol": "udp"}
    flow |= {"rate_mbps": dice.choice(rates_mbps)} | dice.some(0.5, qos_class=[2])
    values["traffic"]["flows"].append(flow)
    return dice.choice(stage.places["sites"][:2])


def urgent_pings_beside_a_heavy_flow(dice, stage, values):
    values["links"]["priority_queues"] = True
    values["traffic"]["pings"][0]["qos_class"] = 1
    _add_flow(dice, stage, values, [12, 30])


def a_light_flow_through_a_slow_spell(dice, stage, values):
    site = _add_flow(dice, stage, values, [0.2, 0.4])
    slowed = {"link": stage.isls[0]} if stage.isls and dice.chance(0.2) else {"host": site["name"]}
    when = {"at_s": dice.time_s(1, 3), "duration_s": dice.choice([1, 2])}
    values["link_changes"].append(slowed | when | {"rate_mbps": dice.choice([0.02, 0.05])})


def a_fade_over_a_slowed_host(dice, stage, values):
    site = _add_flow(dice, stage, values, [3, 6])
    values["link_changes"].append({"host": site["name"], "rate_mbps": dice.choice([0.5, 2])})
    fade = {key: site[key] for key in ("latitude_deg", "longitude_deg")}
    fade |= {"at_s": dice.time_s(0, 4), "rate_share": dice.choice([0.25, 0.5, 0.99])}
    values["fades"].append(fade | dice.some(0.5, duration_s=[2.5]))


ENCOUNTERS = (
    urgent_pings_beside_a_heavy_flow,
    a_light_flow_through_a_slow_spell,
    a_fade_over_a_slowed_host,
)
