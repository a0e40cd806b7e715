"""Puts scenario keys and their values into words, for the sentences and the axes of a sweep."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from miniorbit.scenario._plugin_files import plugin_keys, read_plugin

UNITS = {  # by the end of a key's name; a longer ending comes before one that it contains
    "_us_per_km": "µs/km",
    "_km_h": "km/h",
    "_mbps": "Mbit/s",
    "_gbps": "Gbit/s",
    "_ms": "ms",
    "_s": "s",
    "_km": "km",
    "_deg": "degrees",
    "_bytes": "bytes",
    "_packets": "packets",
}
NAMES = {  # for the keys whose own words would not do
    "access.outage_packets": "packets in an access link's outage",
    "clusters.placement": "placement of controllers",
    "clusters.planes": "planes in a cluster",
    "clusters.slots": "slots in a cluster",
    "ground.fibre_us_per_km": "fibre delay",
    "ground.handover": "handover rule",
    "ground.terminals": "user terminals",
    "links.packet_bytes": "packet size",
    "motion.start_s": "start of the orbits",
    "routing.k_paths": "paths to choose from",
    "routing.overload": "overload threshold",
    "routing.takeover_s": "takeover time",
    "stop_s": "time of the stop",
    "warmup_s": "warm-up",
    "traffic.offered_gbps": "offered load",
    "traffic.off_s": "off time of a session",
    "traffic.on_s": "on time of a session",
    "traffic.session_mean_s": "mean length of a session",
}
SPELLINGS = {"isl": "ISL", "isls": "ISLs", "elb": "ELB", "pop": "PoP", "pops": "PoPs", "qos": "QoS"}
SPELLINGS |= {"at": "time", "max": "longest", "ecn": "ECN"}


def words_and_unit(key: str) -> tuple[str, str]:
    """Return what a dotted key means, such as "ISL rate", and its unit, which may be empty."""
    *tables, name = key.split(".")
    ending = next((e for e in UNITS if name.endswith(e) and key != "access.outage_packets"), "")
    words = [SPELLINGS.get(word, word) for word in name.removesuffix(ending).split("_")]
    words += ["rate"] * (ending.endswith("bps") and words[-1] != "rate")
    if len(tables) > 1 and tables[-1].isdecimal():  # an item of a list, such as failures.0
        item = tables[-2].replace("_", " ").removesuffix("es" if "classes" in tables else "s")
        words += ["of" if "share" not in words else "in", item, tables[-1]]
    elif tables == ["access"]:
        words.insert(0, "access link's")
    return NAMES.get(key, " ".join(words)), UNITS.get(ending, "")


def heading(key: str) -> str:
    """Return the title of a key's axis or column, such as "ISL rate (Mbit/s)"."""
    words, unit = words_and_unit(key)
    return words[0].upper() + words[1:] + f" ({unit})" * bool(unit)


def value_text(value: Any) -> str:
    """Return a key's value as a reader would write it."""
    if value is None or isinstance(value, bool):
        return {None: "not set", True: "true", False: "false"}[value]
    return f"{value:,.10g}" if isinstance(value, int | float) else str(value)


def name_plugins(scenarios: Sequence[dict[str, Any]], folders: Sequence[Path]) -> None:
    """Replace the path of each plug-in in the scenarios of these run folders by the file's name.

    Different rules of the same name get a checksum too, so that their runs are not averaged.
    """
    found, versions = [], dict[tuple[str, str], set[str]]()
    for values, folder in zip(scenarios, folders, strict=True):
        for table, key, dotted in plugin_keys(values):
            file = folder / table[key]
            checksum = hashlib.sha256(repr(read_plugin(file)).encode()).hexdigest()[:6]
            versions.setdefault((dotted, file.name), set()).add(checksum)
            found.append((table, key, dotted, file.name, checksum))
    for table, key, dotted, name, checksum in found:
        table[key] = name + f" ({checksum})" * (len(versions[dotted, name]) > 1)


def choice(keys: Sequence[str], values: Sequence[Any]) -> str:
    """Return such words as "ISL rate = 10 Mbit/s, sessions = 5,000"."""
    return ", ".join(
        f"{words} = {value_text(value)} {unit * (value is not None)}".strip()
        for (words, unit), value in zip(map(words_and_unit, keys), values, strict=True)
    )
