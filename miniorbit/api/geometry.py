"""Shortest paths and network graphs, computed from the orbits alone without any traffic."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from miniorbit.errors import InputError
from miniorbit.files.places import Place, locate
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.scenario._onboard import satellite_in
from miniorbit.scenario.model import PLACE_KINDS
from miniorbit.scenario.names import unknown
from miniorbit.world.shortest_paths import Route, ShortestPaths

if TYPE_CHECKING:
    import networkx

MAX_STEPS = 10_000_000


def path(
    scenario: str | Path | Scenario,
    source: str,
    destination: str,
    *,
    duration_s: float | None = None,
    step_s: float | None = None,
) -> Iterator[Route]:
    """Compute the least-delay route between two places at each step of time.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        source: The name of a site, a gateway, a PoP, a listed terminal, a satellite's computer or
            a city, or `LAT,LON`.
        destination: The other end, given in the same way.
        duration_s: The scenario seconds to cover. The default is the length of a run.
        step_s: The seconds between routes. The default is the scenario's `motion.step_s`.

    Returns:
        An iterator of `Route(time_s, rtt_ms, satellites)`. The RTT counts only propagation. While
            there is no route, the RTT is None and the list of satellites is empty. A route's
            `stops` also names the gateways on the way.
    """
    loaded = load_scenario(scenario)
    duration_s = loaded.run_s if duration_s is None else duration_s
    step = loaded.motion.step_s if step_s is None else step_s
    if not (0 < step < math.inf and 0 < duration_s <= MAX_STEPS * step):
        raise InputError(
            f"--duration and --step must be above 0, and make at most {MAX_STEPS:,} steps"
        )
    named = [place for kind in PLACE_KINDS[::-1] for place in loaded.places(kind)]
    by_name, texts = {place.name.casefold(): place for place in named}, (source, destination)
    places = {text: _find_place(text, by_name) for text in texts}
    extra = [end._asdict() for end in dict.fromkeys(places.values()) if end and end not in named]
    sites = [site.model_dump() for site in loaded.ground.sites] + extra
    unneeded = {"traffic.sessions": 0, "ground.terminals": 0}
    paths = ShortestPaths(load_scenario(loaded, {"ground.sites": sites, **unneeded}))
    for text in (text for text in texts if not places[text]):
        if cause := unknown(text, frozenset(paths.terminals.names)):
            raise InputError(f"'{text}': {cause}")
    near, far = (paths.terminals.number(end.name if (end := places[t]) else t) for t in texts)
    return (paths.route(near, far, n * step) for n in range(math.ceil(duration_s / step - 1e-9)))


def snapshot(scenario: str | Path | Scenario, time_s: float = 0) -> "networkx.Graph[int | str]":
    """Return the network at one instant as a NetworkX graph.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        time_s: The instant, in scenario seconds.

    Returns:
        A graph whose nodes are satellites' numbers and ground nodes' names. Nodes have `kind`,
            `position_km` and `forwards`, and satellites have `cluster` and `has_controller`. Edges
            have `delay_ms` and a `kind` of "isl", "ground", "fibre" or "onboard".
    """
    return ShortestPaths(load_scenario(scenario)).snapshot(time_s)


def _find_place(text: str, named: dict[str, Place]) -> Place | None:
    """Resolve a name from the scenario, `LAT,LON` or a city's name, in that order.

    A satellite's computer has no place.
    """
    if known := named.get(text.strip().casefold()):
        return known
    if satellite_in(text) is not None:
        return None
    try:
        if re.search(r"\d.*,.*\d", text):
            latitude, _, longitude = text.partition(",")
            return Place(text.strip()[:100], *locate("", latitude.strip(), longitude.strip()))
        return Place(text.strip(), *locate(text, "", ""))
    except ValueError as error:
        raise InputError(f"'{text}': {error}") from None
