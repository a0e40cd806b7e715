"""Checks the satellites' computers against the constellation, once its size is known."""

from miniorbit.scenario import Scenario
from miniorbit.scenario._onboard import KEY, carriers, named_hosts, satellite_in
from miniorbit.scenario.load import complaint


def checked_carriers(scenario: Scenario, size: int) -> list[int]:
    """The satellites that carry a computer. Raises InputError if one of them does not exist."""
    satellites = carriers(scenario.constellation, size)
    wanted = [(KEY, satellites[-1])]
    wanted += [(key, satellite_in(name) or 0) for key, name in named_hosts(scenario)]
    places = {name for name in scenario._ground_names() if satellite_in(name) is not None}
    for key, satellite in wanted:
        if satellite >= size and (key == KEY or f"onboard{satellite}" not in places):
            cause = f"there is no satellite {satellite}; they go from 0 to {size - 1}"
            raise complaint(scenario, key, cause)
    return satellites
