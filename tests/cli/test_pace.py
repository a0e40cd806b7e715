"""The pace and the time left, as the progress line and the live view give them."""

import math

from miniorbit._pace import PaceMeter


def words_after(readings, total_s):
    """Each reading is a real time, and the scenario seconds that are done by then."""
    times = iter(real_s for real_s, _ in readings)
    meter = PaceMeter(lambda: next(times))
    return [meter.words(done_s, total_s) for _, done_s in readings][-1]


def test_the_time_left_is_the_rest_of_the_scenario_at_the_present_pace():
    assert words_after([(0, 0), (10, 5)], 100) == "pace 0.50, 3 min 10 s left"
    assert words_after([(0, 0), (2, 100)], 7200) == "pace 50, 2 min 22 s left"
    assert words_after([(0, 0), (10, 1)], 7200) == "pace 0.10, 19 h 59 min left"


def test_the_set_up_and_the_distant_past_do_not_count():
    assert words_after([(0, 0), (60, 0), (62, 2)], 10) == "pace 1.00, 8 s left"
    slow_then_fast = [(0, 0), (100, 1), *((100 + n, 1 + n) for n in range(1, 20))]
    assert words_after(slow_then_fast, 30) == "pace 1.00, 10 s left"


def test_no_time_is_promised_for_an_endless_or_a_standing_run():
    assert words_after([(0, 0), (4, 2)], math.inf) == "pace 0.50"
    assert words_after([(0, 3), (4, 3)], 10) == "pace 0.00"
    assert words_after([(0, 0), (30, 0)], 10) == ""
