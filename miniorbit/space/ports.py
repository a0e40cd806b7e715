"""A satellite's five ports. The numbers are also its OpenFlow port numbers."""

FORE, AFT, LEFT, RIGHT, GROUND = 1, 2, 3, 4, 5
PORTS = 5
ISL_PORTS = (FORE, AFT, LEFT, RIGHT)
OPPOSITE = {FORE: AFT, AFT: FORE, LEFT: RIGHT, RIGHT: LEFT}
PORT_NAMES = {FORE: "fore", AFT: "aft", LEFT: "left", RIGHT: "right", GROUND: "ground"}
LOCAL_PORT = 6
"""In the emulator, a hidden port for traffic between two hosts of one satellite."""


def link_id(satellite: int, port: int) -> int:
    """The number of the link that leaves a port: its index in a flat (satellites, PORTS) array."""
    return satellite * PORTS + port - 1
