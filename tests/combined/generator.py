"""Draws a small, valid scenario from a seed. Every key of the scenario model can be drawn.

To add a key, list its values in the function of its table, in draw_network.py or draw_events.py.
"""

import draw_events
import draw_network
import draw_queues
import encounters
import networkx
import tomli_w
from dice import Dice

import miniorbit


def write_scenario(seed, folder):
    """Writes the scenario of this seed and its data files into a new folder. Returns its file."""
    folder.mkdir(parents=True)
    dice, file = Dice(seed, folder), folder / "scenario.toml"
    values = {"seed": seed, "duration_s": dice.choice([8, 10])}
    if dice.chance(0.3):
        values["stop_s"], values["duration_s"] = values["duration_s"], dice.choice([4, 4, 20])
    if dice.encoding:
        values["encoding"] = dice.encoding

    values["constellation"] = constellation = draw_network.constellation(dice)
    needs_gateways = (
        "shells" in constellation
        or constellation.get("isls") == "none"
        or constellation.get("shell") in ("all", [0, 1])
    )
    values["motion"] = draw_network.motion(dice, "orbits_file" in constellation)
    values["ground"], places = draw_network.ground(dice, needs_gateways)
    has_antennas = needs_gateways or places["pops"] or "gateway_antennas" in values["ground"]
    values["links"] = draw_network.links(dice, has_antennas)
    values["clusters"] = draw_network.clusters(dice)
    values["policy"] = {}  # the built-in apps have no parameters; tests/policies/ has some
    values["routing"] = draw_network.routing(dice)
    file.write_text(tomli_w.dumps(values), encoding="utf-8")

    stage = _stage(dice, file, values, places)
    for table in ("traffic", "access", "link_changes", "fades", "failures"):
        values[table] = getattr(draw_events, table)(dice, stage)
    if dice.chance(0.4):
        dice.choice(encounters.ENCOUNTERS)(dice, stage, values)
    values["traffic"]["programs"] = draw_events.programs(seed, dice, stage)
    draw_events.steady_state(seed, values)
    values["routing"] |= draw_network.idlb_additions(dice)
    draw_network.plugins(dice, values)
    values["routing"] |= draw_network.control_channel(dice)
    draw_queues.add_disciplines(Dice(f"queues {seed}", folder), values, has_antennas)
    values["traffic"] |= draw_events.tcp(dice, values["traffic"])
    draw_events.computers(Dice(f"computers {seed}", folder), stage, values)
    values["routers"] = draw_network.routers(Dice(f"routers {seed}", folder))
    file.write_text(tomli_w.dumps(values), encoding="utf-8")
    return file


def _stage(dice, file, values, places):
    """Looks at the network that has been drawn, to find the route between the main pair."""
    graph = miniorbit.snapshot(miniorbit.load_scenario(file, {"ground.terminals": 0}))
    satellites = [node for node in graph if isinstance(node, int)]
    ends = [site["name"] for site in places["sites"][:2]]
    try:
        route = networkx.shortest_path(graph.subgraph(satellites + ends), *ends, "delay_ms")[1:-1]
    except networkx.NetworkXNoPath:
        route = []
    isls, on_route = (sorted(map(sorted, graph.subgraph(n).edges)) for n in (satellites, route))
    return draw_events.Stage(
        run_s=values.get("stop_s", values["duration_s"]),
        step_s=values["motion"].get("step_s", 1),
        places=places,
        users=len(places["terminals"]) or values["ground"]["terminals"],
        isls=on_route + dice.sample(isls, min(len(isls), 1)),
        satellites=[*route, dice.choice(satellites)],
    )
