"""Recovery where a pair's connections take different paths, as they do under equal-cost routes."""

import math

import pytest

from miniorbit.measurements import PathChange
from miniorbit.results.recovery import _Arrivals, _wait_s
from miniorbit.world.failures import Outage


@pytest.mark.parametrize(("answered_s", "wait_s"), [([4.9, 5.25, 6], 0.25), ([4.9], math.inf)])
def test_an_answered_ping_shows_that_a_pair_has_a_way_round_the_failure(answered_s, wait_s):
    pings, silent_connection = PathChange(0, 0, 1, [1, 2, 4]), PathChange(1, 0, 1, [1, 3, 4])
    arrivals = _Arrivals({(0, 1): answered_s[-1]}, {}, {(0, 1): answered_s})
    cut = Outage(5, math.inf, "link", (3, 4))
    assert _wait_s((0, 1), [pings, silent_connection], cut, 0.1, arrivals) == wait_s
