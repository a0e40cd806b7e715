"""A terminal's addresses.

Its layer 2 address is 02:AA:AA:TT:TT:TT, with the area in A and the terminal's number in T.
Routing handles that address as an integer. Its IP address is 10.0.0.1 plus its number.
A satellite's computer has an area of its own: see _orbiting_areas.py.

The top three bits of T are a serial. It goes up when a terminal hands over between satellites that
cannot reach each other, so that each of its two links has an address of its own meanwhile.
"""

from ipaddress import IPv4Address

from miniorbit.ground._orbiting_areas import satellite_of_area
from miniorbit.ground.areas import AREAS

LOCAL_UNICAST = 0x02 << 40
AREA_BITS = 0xFFFF << 24
SERIAL_SHIFT, SERIAL_MASK = 21, 7
FIRST_IP = int(IPv4Address("10.0.0.1"))
IP_PREFIX_BITS = 8


def address(terminal: int, area: int) -> int:
    """The layer 2 address of a terminal in an area, as an integer."""
    return LOCAL_UNICAST | area << 24 | terminal


def area_of(address: int) -> int:
    """The area number in a layer 2 address."""
    return address >> 24 & 0xFFFF


def terminal_of(address: int) -> int:
    """The terminal number in a layer 2 address."""
    return address & (1 << SERIAL_SHIFT) - 1


def is_address(address: int, terminals: int) -> bool:
    """Whether this is a valid layer 2 address in a network with this many terminals."""
    is_area = area_of(address) < AREAS or satellite_of_area(area_of(address)) is not None
    return address >> 40 == 2 and is_area and terminal_of(address) < terminals


def mac(address: int) -> str:
    """Formats a layer 2 address as colon-separated hexadecimal."""
    return address.to_bytes(6).hex(":")


def ip(terminal: int) -> str:
    """A terminal's IP address, in dotted form."""
    return str(IPv4Address(FIRST_IP + terminal))
