"""The names of the satellites' computers, which `constellation.onboard_hosts` asks for."""

import re
from collections.abc import Iterator
from typing import Any

from miniorbit.scenario.constellation import MAX_SATELLITES, Constellation

Key = tuple[str | int, ...]
KEY: Key = ("constellation", "onboard_hosts")


def computer_name(satellite: int) -> str:
    """The name of a satellite's computer."""
    return f"onboard{satellite}"


def satellite_in(name: str) -> int | None:
    """The satellite whose computer would have this name, or None for any other kind of name."""
    found = re.fullmatch("onboard(0|[1-9][0-9]{0,8})", name.strip().casefold())
    return int(found[1]) if found else None


def carriers(settings: Constellation, size: int | None = None) -> list[int]:
    """The satellites that carry a computer, in order, in a constellation of this size.

    The size of a real fleet is unknown until its file has been sorted. Without a `size`, "all" then
    stands for as many satellites as any constellation can have.
    """
    if settings.onboard_hosts != "all":
        return sorted(settings.onboard_hosts or ())
    if size is None and settings.orbits_file is None:
        size = sum(s.planes * s.satellites_per_plane for s in settings.walker_shells())
    return list(range(MAX_SATELLITES if size is None else size))


def computer_names(settings: Constellation) -> frozenset[str]:
    """The names of the computers on the `carriers`."""
    return frozenset(map(computer_name, carriers(settings)))


def named_hosts(scenario: Any) -> Iterator[tuple[Key, str]]:
    """Each name of a host in a scenario's traffic and link changes, with its key."""
    traffic = scenario.traffic
    for kind in ("flows", "pings"):
        for index, transfer in enumerate(getattr(traffic, kind)):
            yield ("traffic", kind, index, "source"), transfer.source
            yield ("traffic", kind, index, "destination"), transfer.destination
    for index, program in enumerate(traffic.programs):
        yield ("traffic", "programs", index, "host"), program.host
    for index, change in enumerate(scenario.link_changes):
        if change.host is not None:
            yield ("link_changes", index, "host"), change.host
    if (table := scenario.traffic_table()) is not None:
        for end in sorted({*table.source.tolist(), *table.destination.tolist()}):
            yield ("traffic", "sessions_file"), table.names[end]
