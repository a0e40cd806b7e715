"""Jain's fairness index."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import scenario, sites

import miniorbit
from miniorbit.results._fairness import jain_index


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(1, 20), st.integers(1, 20), st.floats(0.001, 1e6))
def test_if_k_of_n_share_equally_the_index_is_k_over_n(served, starved, rate):
    assert jain_index([rate] * served + [0] * starved) == pytest.approx(served / (served + starved))


def test_flows_of_one_and_three_megabits_have_an_index_of_four_fifths(tmp_path):
    flows = [{"source": "a", "destination": "b", "protocol": "udp", "rate_mbps": r} for r in (1, 3)]
    ground = {"sites": sites(a=(0, 0), b=(30, 0))}
    run = miniorbit.simulate(
        scenario(duration_s=3, ground=ground, traffic={"flows": flows}), "spf", out=tmp_path
    )
    assert run.summary["fairness"] == {
        "tcp": None,
        "udp": pytest.approx(0.8, abs=0.005),
        "sessions": None,
    }
