"""The areas in the addresses of the satellites' computers.

A terminal's address names its area, and IDLB forwards a packet towards the satellite over that
area. A computer in a low orbit would enter another area about once a minute, and need a new address
each time. So each satellite is an *orbiting area* of its own, with a number that no area on the
ground has. A computer's address then never changes, and the satellite over its area is its own.
"""

FIRST_ORBITING_AREA = 0x8000
ORBITING_AREAS = range(FIRST_ORBITING_AREA, 0xC000)  # enough for the largest constellation


def area_of_satellite(satellite: int) -> int:
    """The orbiting area of a satellite."""
    return FIRST_ORBITING_AREA + satellite


def satellite_of_area(area: int) -> int | None:
    """The satellite that an orbiting area stands for, or None for any other area."""
    return area - FIRST_ORBITING_AREA if area in ORBITING_AREAS else None
