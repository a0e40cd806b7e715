"""Carries out what a user asks of the running network: cuts, failures and changes to links."""

import re
import warnings
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address
from typing import Any

from pydantic import ValidationError

from miniorbit.errors import InputError, InputWarning, suggest
from miniorbit.scenario.model import LinkSettings
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import PORTS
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
MS_IN = {"s": 1000, "sec": 1000, "ms": 1, "msec": 1, "us": 1e-3, "usec": 1e-3, "": 1e-3}  # as in tc


class ByHand:
    """The changes that Mininet's objects and the prompt can make. It implements `Controls`."""

    def __init__(self, emulation: EmulationParts) -> None:
        self._emulation = emulation

    def shape(self, links: Sequence[OneWayLink], parameters: Mapping[str, Any]) -> None:
        """Gives the links these parameters of TCLink, in place of any that were set by hand."""
        world = self._emulation.world
        rates = world.rates
        shape = Shape.of(_settings_from(parameters), rates)
        links = [radio for link in links for radio in self._radios(link)]
        for link in links:
            if not world.is_antenna(link) and (caveat := rate_caveat(link, shape, rates)):
                warnings.warn(caveat, InputWarning, stacklevel=3)
        shapes = dict.fromkeys(links, shape)
        self._emulation.orbits.change(lambda motion, now: motion.reshape(now, shapes))

    def set_up(self, link: OneWayLink, up: bool) -> None:
        """Cuts or restores a link, in both directions."""
        if link.kind == "isl":
            near, column = divmod(link.number, PORTS)
            far = self._emulation.world.constellation.neighbour_lists[near][column]
            self._emulation.orbits.cut_or_restore(near, far, cut=not up)
        else:
            radios = [radio.number for radio in self._radios(link)]
            self._emulation.engine.tables.terminals["is_cut"][radios] = not up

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
        self._emulation.orbits.change(
            lambda motion, now: motion.fail_or_repair(now, satellite, fail=not working)
        )

    def is_working(self, satellite: int) -> bool:
        """Whether the satellite has not failed."""
        return bool(self._emulation.orbits.motion.alive[satellite])

    def address_changes(self, terminal: int, ip: str) -> None:
        """Notes a host's new IP address. Raises InputError under a policy, which needs the old."""
        if self._emulation.control_plane.has_policy:
            raise InputError("a policy answers ARP for the hosts' own addresses, so they must stay")
        self._emulation.engine.announced_ips[terminal] = int(IPv4Address(ip))


def _settings_from(parameters: Mapping[str, Any]) -> LinkSettings:
    values: dict[str, object] = {}
    for name, value in parameters.items():
        if value is None:
            continue
        if name not in KEYS:
            raise InputError(f"a link has no setting '{name}' here; {suggest(name, KEYS)}")
        try:
            values[KEYS[name]] = _in_scenario_units(name, value)
            LinkSettings.model_validate(values)
        except (ValidationError, ValueError, TypeError, KeyError):
            raise InputError(f"{name}={value}: expected {LIMITS[name]}") from None
    return LinkSettings.model_validate(values)


def _in_scenario_units(name: str, value: Any) -> float:
    if name == "delay":
        number, unit = re.split("(?=[a-z]|$)", str(value).strip().lower(), maxsplit=1)
        return float(number) * MS_IN[unit]
    if name == "loss":
        return float(str(value).removesuffix("%")) / 100
    return float(value) if name == "bw" else int(str(value))
