"""The shaper's record of a link's transmissions, against a queue that sees them in order."""

import itertools
import subprocess

from hypothesis import given, settings
from hypothesis import strategies as st
from sanitized import program

TURNS = 64


def all_sent_at(frames):
    end = 0
    for entry, sending in sorted(frames):
        end = max(end, entry) + sending
    return end


gaps, sendings = st.integers(0, 25), st.integers(1, 20)
latenesses = st.just(0) | st.integers(0, 1500)


@settings(max_examples=25)
@given(st.lists(st.tuples(gaps, latenesses, sendings), min_size=2 * TURNS, max_size=2 * TURNS))
def test_a_late_frame_takes_the_turn_that_it_would_have_had(arrivals):
    nows = itertools.accumulate(gap for gap, _, _ in arrivals)
    late = [(now - by, sending) for now, (_, by, sending) in zip(nows, arrivals, strict=True)]
    lines = "".join(f"{entry} {sending}\n" for entry, sending in late)
    said = subprocess.check_output([program("ledger", "ledger", "base")], input=lines, text=True)
    frames = []
    for (entry, sending), line in zip(late, said.splitlines(), strict=True):
        earliest, free, all_sent, other_link_free = map(int, line.split())
        assert earliest == (sorted(frames)[-TURNS][0] if len(frames) >= TURNS else 0)
        assert free == all_sent_at(f for f in frames if f[0] <= max(entry, earliest))
        frames.append((max(entry, earliest), sending))
        assert (all_sent, other_link_free) == (all_sent_at(frames), 0)
