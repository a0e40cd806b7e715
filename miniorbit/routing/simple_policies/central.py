"""An all-knowing central controller, for comparison. No real controller could know this much."""

from collections.abc import Mapping
from typing import ClassVar

from miniorbit.routing.reactive import ReactiveIdlb
from miniorbit.routing.reactive.segments import FIRST_GUESS
from miniorbit.scenario.model import MAX_SATELLITES


class Central(ReactiveIdlb):
    """The reactive IDLB with the whole constellation as one cluster, and no control delay.

    It sees every load and every terminal at once, and chooses each path from end to end.
    """

    first_guess = FIRST_GUESS
    settings: ClassVar[Mapping[str, object]] = {
        "clusters.planes": MAX_SATELLITES,
        "clusters.slots": MAX_SATELLITES,
        "routing.control_delay": False,
    }
