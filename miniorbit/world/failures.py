"""Turns a scenario's failures, timed or random, into a list of outages."""

import math
from typing import Literal, NamedTuple

from miniorbit.scenario import Scenario
from miniorbit.scenario.load import complaint
from miniorbit.space.clusters import Clusters
from miniorbit.space.constellation import Constellation

Kind = Literal["satellite", "link", "controller", "host"]
"""What can fail. A host's link can be cut only by hand."""


class Outage(NamedTuple):
    """A period in which a satellite, a link or a controller does not work."""

    from_s: float
    until_s: float
    """Infinite for a permanent failure. For a controller, the time when its successor starts."""
    kind: Kind
    subject: tuple[int, ...]
    """A satellite, the two satellites of a link, a cluster, or a host's terminal."""


def draw_outages(
    scenario: Scenario, constellation: Constellation, clusters: Clusters
) -> list[Outage]:
    """Lists the outages that the scenario's failures cause, sorted by start time."""
    everything: dict[Kind, list[tuple[int, ...]]] = {
        "satellite": [(satellite,) for satellite in range(constellation.size)],
        "link": [(a, b) for a, ports in enumerate(constellation.wiring) for b in ports if a < b],
        "controller": [(cluster,) for cluster in range(clusters.count)],
    }
    outages = []
    for index, failure in enumerate(scenario.failures):
        random = scenario.random(f"failure {index}")
        for kind, all_of_kind in everything.items():
            subjects = []
            if (share := getattr(failure, f"share_of_{kind}s")) is not None:
                drawn = random.permutation(len(all_of_kind))[: round(share * len(all_of_kind))]
                subjects = [all_of_kind[number] for number in drawn]
            elif (named := getattr(failure, kind)) is not None:
                subjects = [tuple(sorted(named)) if kind == "link" else (named,)]
                if subjects[0] not in all_of_kind:
                    cause = why_not(kind, subjects[0], len(all_of_kind), constellation)
                    raise complaint(scenario, ("failures", index, kind), cause)
            for subject in subjects:
                from_s = failure.at_s + random.uniform(0, failure.spread_s)
                usual_s = scenario.routing.takeover_s if kind == "controller" else math.inf
                outages.append(
                    Outage(from_s, from_s + (failure.duration_s or usual_s), kind, subject)
                )
    return sorted(outages)


def why_not(kind: Kind, subject: tuple[int, ...], count: int, constellation: Constellation) -> str:
    """Says why there is no such satellite, link or controller. `count` is how many there are."""
    if kind != "link":
        return f"there is no {kind} {subject[0]}; they are 0 to {count - 1}"
    if not 0 <= subject[0] < constellation.size:
        return f"there is no satellite {subject[0]}; they are 0 to {constellation.size - 1}"
    linked = ", ".join(map(str, sorted(constellation.wiring[subject[0]])))
    return f"satellite {subject[0]} has no link to {subject[1]}, only to {linked}"
