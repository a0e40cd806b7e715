"""Carries out what a user asks of the running network, and records it for actions.csv."""

import re
import warnings
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address
from typing import Any

from pydantic import ValidationError

from miniorbit.errors import InputError, InputWarning, suggest
from miniorbit.scenario._queues import USED_BY
from miniorbit.scenario.model import LinkSettings
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import PORTS, link_id
from miniorbit.world._queue_warnings import no_queue_caveat
from miniorbit.world._queues import NAMES
from miniorbit.world.shaping import OneWayLink, Shape, rate_caveat

from .parts import EmulationParts

KEYS = {"bw": "rate_mbps", "delay": "delay_ms", "loss": "loss", "max_queue_size": "buffer_packets"}
"""TCLink's parameters, with the scenario's keys for them."""
LIMITS = {
    "bw": "a rate in Mbit/s, from 0.001 to 1,000,000",
    "delay": "a time such as '20ms', up to 10 s",
    "loss": "a percentage, from 0 to 100",
    "max_queue_size": "a number of packets, from 1 to 100,000",
}
# What TCLink's enable_red and enable_ecn ask of tc: "min 30000 max 35000 avpkt 1500 burst 20
# probability 1". From that burst, tc derives a weight of 0.5.
_MININETS_RED = {"queue": "red", "red_min_packets": 30_000 / 1500, "red_max_packets": 35_000 / 1500}
_MININETS_RED |= {"red_probability": 1, "red_weight": 0.5}
_SWITCHES = ("enable_red", "enable_ecn")
MS_IN = {"s": 1000, "sec": 1000, "ms": 1, "msec": 1, "us": 1e-3, "usec": 1e-3, "": 1e-3}  # as in tc


class ByHand:
    """The changes that Mininet's objects and the prompt can make. It implements `Controls`."""

    def __init__(self, emulation: EmulationParts) -> None:
        self._emulation = emulation

    def shape(self, links: Sequence[OneWayLink], parameters: Mapping[str, Any]) -> None:
        """Gives the links these parameters of TCLink, in place of any that were set by hand."""
        self._reshape(links, _settings_from(parameters))

    def _reshape(self, links: Sequence[OneWayLink], settings: LinkSettings) -> None:
        world = self._emulation.world
        rates = world.rates
        shape = Shape.of(settings, rates)
        shapes = {radio: shape for link in links for radio in self._radios(link)}
        for link in shapes:
            if world._shares_a_link(link) and (caveat := rate_caveat(link, shape, rates)):
                warnings.warn(caveat, InputWarning, stacklevel=4)
            if caveat := no_queue_caveat(link, shape, world.terminals):
                warnings.warn(caveat, InputWarning, stacklevel=4)
        for host in self._emulation.hosts.values() if settings.ecn else ():
            host._ask_for_ecn()
        at_s = self._emulation.orbits.change(lambda motion, now: motion.reshape(now, shapes))
        columns = settings.model_dump() | {"ecn": None if settings.ecn is None else +settings.ecn}
        for link in links:
            self._record(at_s, "shape", **self._columns_of(link), **columns)

    def set_up(self, link: OneWayLink, up: bool) -> None:
        """Cuts or restores a link, in both directions."""
        if link.kind == "isl":
            self._set_isl(*self._columns_of(link).values(), up=up)
        else:
            radios = [radio.number for radio in self._radios(link)]
            self._emulation.engine.tables.terminals["is_cut"][radios] = not up
            now_s = self._emulation.clock.now()
            self._record(now_s, "restore" if up else "cut", source=link.number)

    def _set_isl(self, near: int, far: int, *, up: bool) -> None:
        """Cuts or restores the link between two satellites."""
        at_s = self._emulation.orbits.cut_or_restore(near, far, cut=not up)
        self._record(at_s, "restore" if up else "cut", satellite=near, neighbour=far)

    def _pause(self, paused: bool) -> None:
        """Stops the orbits, or lets them go on."""
        orbits = self._emulation.orbits
        (orbits.pause if paused else orbits.resume)()
        self._record(self._emulation.clock.now(), "pause" if paused else "resume")

    def _repeat(self, row: Mapping[str, Any]) -> None:
        """Carries out a row of actions.csv that `shape` recorded, or `set_up` for a host."""
        if "satellite" in row:
            port = self._emulation.world.constellation.wiring[row["satellite"]][row["neighbour"]]
            link = OneWayLink("isl", link_id(row["satellite"], port))
        elif "source" in row:
            link = OneWayLink("up", row["source"])
        else:
            link = OneWayLink("down", row["destination"])
        if row["action"] == "shape":
            settings = {key: row[key] for key in LinkSettings.model_fields if key in row}
            if "ecn" in settings:
                settings["ecn"] = bool(settings["ecn"])
            self._reshape([link], LinkSettings.model_validate(settings))
        else:
            self.set_up(link, row["action"] == "restore")

    def _record(self, time_s: float, action: str, **columns: object) -> None:
        self._emulation._actions.append({"time_s": round(time_s, 6), "action": action, **columns})

    def _columns_of(self, link: OneWayLink) -> dict[str, int]:
        """The columns of actions.csv that name one direction of a link."""
        if link.kind != "isl":
            return {"source" if link.kind == "up" else "destination": link.number}
        near, column = divmod(link.number, PORTS)
        far = self._emulation.world.constellation.neighbour_lists[near][column]
        return {"satellite": near, "neighbour": far}

    def _radios(self, link: OneWayLink) -> list[OneWayLink]:
        """The link itself, or for a gateway that of each antenna."""
        terminals = self._emulation.world.terminals
        if link.kind == "isl":
            return [link]
        if link.number in terminals.pops:
            raise InputError(f"{terminals.names[link.number]} is a PoP, whose fibre cannot change")
        return [link._replace(number=n) for n in terminals.radios(link.number)]

    def is_up(self, link: OneWayLink) -> bool:
        """Whether the link carries packets now."""
        if link.kind == "isl":
            return bool(self._emulation.orbits.motion.link_up[divmod(link.number, PORTS)])
        is_cut = self._emulation.engine.tables.terminals["is_cut"][link.number]
        is_pop = link.number in self._emulation.world.terminals.pops
        return is_pop or (not is_cut and self.serving(link.number) is not None)

    def serving(self, terminal: int) -> int | None:
        """The satellite through which the terminal sends now, if it has one."""
        beams = self._emulation.orbits.motion.beams
        satellite = int(beams.satellite[terminal, beams.sending[terminal]])
        return None if satellite == NOBODY else satellite

    def set_working(self, satellite: int, working: bool) -> None:
        """Fails or repairs a satellite."""
        at_s = self._emulation.orbits.change(
            lambda motion, now: motion.fail_or_repair(now, satellite, fail=not working)
        )
        self._record(at_s, "repair" if working else "fail", satellite=satellite)

    def is_working(self, satellite: int) -> bool:
        """Whether the satellite has not failed."""
        return bool(self._emulation.orbits.motion.alive[satellite])

    def address_changes(self, terminal: int, ip: str) -> None:
        """Notes a host's new IP address. Raises InputError under a policy, which needs the old."""
        if self._emulation.control_plane.has_policy:
            raise InputError("a policy answers ARP for the hosts' own addresses, so they must stay")
        self._emulation.engine.announced_ips[terminal] = int(IPv4Address(ip))


def _settings_from(parameters: Mapping[str, Any]) -> LinkSettings:
    values = _queue_from(parameters)
    for name, value in parameters.items():
        if value is None or name in (*_SWITCHES, "queue", "ecn"):
            continue
        if name not in KEYS:
            advice = suggest(name, [*KEYS, *_SWITCHES, "queue", "ecn"])
            raise InputError(f"a link has no setting '{name}' here; {advice}")
        try:
            values[KEYS[name]] = _in_scenario_units(name, value)
            LinkSettings.model_validate(values)
        except (ValidationError, ValueError, TypeError, KeyError):
            raise InputError(f"{name}={value}: expected {LIMITS[name]}") from None
    return LinkSettings.model_validate(values)


def _queue_from(parameters: Mapping[str, Any]) -> dict[str, object]:
    """The scenario's keys for TCLink's `enable_red` and `enable_ecn`, or for `queue` and `ecn`."""
    red, red_with_ecn, ecn = (_is_on(name, parameters.get(name)) for name in (*_SWITCHES, "ecn"))
    queue = parameters.get("queue")
    if red or red_with_ecn:
        if queue is not None or ecn is not None:
            raise InputError("enable_red and enable_ecn choose the queue; leave queue and ecn out")
        return _MININETS_RED | {"ecn": bool(red_with_ecn)}
    if queue is not None and queue not in NAMES:
        raise InputError(f"queue={queue}: expected one of {', '.join(NAMES)}")
    if ecn is not None and queue not in USED_BY["ecn"]:
        raise InputError(f"ecn needs a queue that can mark: {', '.join(USED_BY['ecn'])}")
    return {"queue": queue, "ecn": ecn}


def _is_on(name: str, value: object) -> bool | None:
    """Reads a switch. At the prompt it comes as text."""
    known = {"none": None, "true": True, "1": True, "false": False, "0": False}
    if (word := str(value).lower()) not in known:
        raise InputError(f"{name}={value}: expected True or False")
    return known[word]


def _in_scenario_units(name: str, value: Any) -> float:
    if name == "delay":
        number, unit = re.split("(?=[a-z]|$)", str(value).strip().lower(), maxsplit=1)
        return float(number) * MS_IN[unit]
    if name == "loss":
        return float(str(value).removesuffix("%")) / 100
    return float(value) if name == "bw" else int(str(value))
