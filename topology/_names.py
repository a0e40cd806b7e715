"""The names of the switches. The control proxy needs them, and must start without scipy."""


def switch_name(satellite: int) -> str:
    """The name of a satellite's Mininet switch and OVS bridge."""
    return f"sat{satellite}"
