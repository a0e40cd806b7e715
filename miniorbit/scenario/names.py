"""Checks that a scenario's traffic and link changes name places that it has."""

from typing import Any

import numpy as np

from miniorbit.errors import InputError, suggest
from miniorbit.scenario._onboard import KEY, computer_names, satellite_in
from miniorbit.scenario.tables import Conflict


def check_names(scenario: Any, most_flows: int) -> None:
    """Raise Conflict for a bad name in the scenario, or InputError for one in its traffic table."""
    sites = [place.name.casefold() for place in scenario.places("sites")]
    inline = len(scenario.ground.sites)
    if twice := set(sites[:inline]) & set(sites[inline:]):
        raise Conflict(("ground", "sites_file"), f"'{min(twice)}' is in ground.sites too")
    names, computers = scenario.place_names(), computer_names(scenario.constellation)
    if taken := computers & scenario._ground_names():
        raise Conflict(KEY, f"a computer would be named '{min(taken)}', as a place is; rename that")
    _check_table(scenario, names, most_flows)
    pops = {place.name.casefold() for place in scenario.places("pops")}
    for index, site in enumerate(scenario.ground.sites):
        if site.pop is not None and site.pop.strip().casefold() not in pops:
            hint = suggest(site.pop, pops) if pops else "add it to ground.pops"
            raise Conflict(("ground", "sites", index, "pop"), f"no PoP '{site.pop}'; {hint}")
    dishes = {*sites, *(place.name.casefold() for place in scenario.places("terminals"))}
    for index, host in enumerate(scenario.access.hosts):
        if host.strip().casefold() not in dishes:
            is_computer = host.strip().casefold() in computers
            what = "a satellite's computer" if is_computer else "a gateway or a PoP"
            no_dish = f"'{host}' is {what}, and not a dish"
            raise Conflict(("access", "hosts", index), unknown(host, names) or no_dish)
    for index, change in enumerate(scenario.link_changes):
        if (change.host or "").strip().casefold() in pops - set(sites):
            raise Conflict(("link_changes", index, "host"), "is a PoP, whose fibre cannot change")
        if change.host is not None and (cause := unknown(change.host, names)):
            raise Conflict(("link_changes", index, "host"), cause)
    for index, program in enumerate(scenario.traffic.programs):
        if cause := unknown(program.host, names):
            raise Conflict(("traffic", "programs", index, "host"), cause)
    for kind in ("flows", "pings"):
        for index, transfer in enumerate(getattr(scenario.traffic, kind)):
            for end in ("source", "destination"):
                if cause := unknown(getattr(transfer, end), names):
                    raise Conflict(("traffic", kind, index, end), cause)
            if transfer.source.strip().casefold() == transfer.destination.strip().casefold():
                raise Conflict(("traffic", kind, index, "destination"), "is also the source")


def unknown(name: str, names: frozenset[str]) -> str | None:
    """Say what is wrong with a place's name, or return None if it is one of `names`."""
    if name.strip().casefold() in names:
        return None
    if (satellite := satellite_in(name)) is not None:
        return f"satellite {satellite} has no computer; see constellation.onboard_hosts"
    hint = suggest(name, names) if names else ""
    hint = hint if hint.startswith("did") else "add it to ground.sites"
    return f"no site or gateway '{name}'; {hint}"


def _check_table(scenario: Any, names: frozenset[str], most_flows: int) -> None:
    if (table := scenario.traffic_table()) is None:
        return
    file, numbers = scenario.traffic.sessions_file, {name: n for n, name in enumerate(names)}
    place = np.array([numbers.get(name.casefold(), -1) for name in table.names])
    near, far = place[table.source], place[table.destination]
    for row in np.flatnonzero((near < 0) | (far < 0) | (near == far))[:1]:
        source, destination = (table.names[end[row]] for end in (table.source, table.destination))
        cause = unknown(source, names) or unknown(destination, names) or "both ends are the same"
        raise InputError(f"{file}, {table.unit} {table.line[row]}: {cause}")
    if table.is_tcp.sum() + len(scenario.traffic.flows) > most_flows:
        raise InputError(f"{file}: each TCP row is an iperf3 flow, and the limit is {most_flows:,}")
