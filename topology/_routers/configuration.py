"""Writes each router's configuration from a Jinja template. docs/routers.md lists the variables."""

import traceback
from collections.abc import Sequence
from functools import cache
from ipaddress import IPv4Address
from typing import NamedTuple

from jinja2 import StrictUndefined, Template, TemplateSyntaxError
from jinja2.sandbox import SandboxedEnvironment

from miniorbit.errors import InputError

FIRST_ROUTER_ID = int(IPv4Address("172.16.0.1"))


class Design(NamedTuple):
    """All that stays the same in the routers' configurations during a run."""

    protocol: str
    daemon: str
    """`bird` or `frr`."""
    template: str
    template_name: str
    hello_s: int
    dead_s: int
    neighbours: list[list[int]]
    """By satellite and port. A port without a link has a negative number."""
    areas: list[int]
    """By satellite. The backbone is 0."""


class Port(NamedTuple):
    """One of a router's interfaces, as a template sees it."""

    name: str
    number: int
    neighbour: int
    neighbour_id: str
    cost: int
    area: int


def router_id(satellite: int) -> IPv4Address:
    """A router's id, which is also its address on each of its links."""
    return IPv4Address(FIRST_ROUTER_ID + satellite)


def interface_name(port: int) -> str:
    """The name of a port in the router's namespace."""
    return f"eth{port}"


def render(design: Design, satellite: int, costs: Sequence[int]) -> str:
    """One router's configuration. Raises InputError if the template is at fault."""
    area, address = design.areas[satellite], router_id(satellite)
    ports = [
        # Two areas meet only if one is the backbone. The link between them is in the other.
        Port(interface_name(n), n, far, str(router_id(far)), cost, area or design.areas[far])
        for n, (far, cost) in enumerate(zip(design.neighbours[satellite], costs, strict=True), 1)
        if far >= 0
    ]
    try:
        return _compiled(design.template).render(
            satellite=satellite,
            router_id=str(address),
            system_id=f"0000.0000.{satellite + 1:04}",  # FRR routes nothing through an id of 0
            hello_s=design.hello_s,
            dead_s=design.dead_s,
            ports=ports,
            area=area,
            areas=sorted({area, *(port.area for port in ports)}),
            has_areas=any(design.areas),
        )
    except TemplateSyntaxError as error:
        raise InputError(f"{design.template_name}, line {error.lineno}: {error.message}") from None
    except Exception as error:  # a template's expression may raise anything
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == "<template>"]
        raise InputError(f"{design.template_name}{''.join(lines[-1:])}: {error}") from None


@cache
def _compiled(template: str) -> Template:
    return SandboxedEnvironment(
        undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    ).from_string(template)
