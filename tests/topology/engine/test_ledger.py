"""The link engine's record of a link's transmissions, against a queue that sees them in order."""

import ctypes

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cannot_run

from miniorbit.topology.engine.process import engine_library

TURNS = 64


@pytest.fixture(scope="module")
def engine():
    if not engine_library():
        cannot_run("the link engine was not built")
    library = ctypes.CDLL(str(engine_library()))
    for name, times in (("earliest_ns", 0), ("free_ns", 1), ("add", 2)):
        function = getattr(library, f"ledger_{name}")
        function.argtypes = [ctypes.c_int, *[ctypes.c_int64] * times]
        function.restype = ctypes.c_int64
    return library


def all_sent_at(frames):
    end = 0
    for entry, sending in sorted(frames):
        end = max(end, entry) + sending
    return end


gaps, sendings = st.integers(0, 25), st.integers(1, 20)
latenesses = st.just(0) | st.integers(0, 1500)


@settings(max_examples=25)
@given(st.lists(st.tuples(gaps, latenesses, sendings), min_size=2 * TURNS, max_size=2 * TURNS))
def test_a_late_frame_takes_the_turn_that_it_would_have_had(engine, arrivals):
    engine.ledgers_start(2)
    now, frames = 0, []
    for gap, lateness, sending in arrivals:
        now += gap
        earliest = engine.ledger_earliest_ns(1)
        assert earliest == (sorted(frames)[-TURNS][0] if len(frames) >= TURNS else 0)
        entry = max(now - lateness, earliest)
        assert engine.ledger_free_ns(1, entry) == all_sent_at(f for f in frames if f[0] <= entry)
        frames.append((entry, sending))
        assert engine.ledger_add(1, entry, sending) == all_sent_at(frames)
    assert engine.ledger_free_ns(0, now) == 0
