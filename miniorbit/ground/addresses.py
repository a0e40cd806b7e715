"""A terminal's addresses.

Its layer 2 address is 02:AA:AA:TT:TT:TT, with the area in A and the terminal's number in T.
Routing handles that address as an integer. Its IP address is 10.0.0.1 plus its number.
"""

from ipaddress import IPv4Address

from miniorbit.ground.areas import AREAS

LOCAL_UNICAST = 0x02 << 40
AREA_BITS = 0xFFFF << 24
FIRST_IP = int(IPv4Address("10.0.0.1"))
IP_PREFIX_BITS = 8


def address(terminal: int, area: int) -> int:
    return LOCAL_UNICAST | area << 24 | terminal


def area_of(address: int) -> int:
    return address >> 24 & 0xFFFF


def terminal_of(address: int) -> int:
    return address & 0xFFFFFF


def is_address(address: int, terminals: int) -> bool:
    """Whether one of this many terminals can have it."""
    return address >> 40 == 2 and area_of(address) < AREAS and terminal_of(address) < terminals


def mac(address: int) -> str:
    return address.to_bytes(6).hex(":")


def ip(terminal: int) -> str:
    return str(IPv4Address(FIRST_IP + terminal))
