"""`idlb-plain` on real switches."""

import pytest
from bench import emulate
from support import scenario

import miniorbit

pytestmark = [pytest.mark.emulator, pytest.mark.slow]


def test_it_moves_single_flows_off_a_full_link_by_the_counters_of_their_pairs(tmp_path):
    """The demo's four UDP flows on still orbits, sent by the shaper at a quarter of the rates."""
    flows = [flow for flow in scenario("demo").traffic.flows if flow.protocol == "udp"]
    rows = [f"{flow.source},{flow.destination},0,6,1\n" for flow in flows]
    (tmp_path / "sessions.csv").write_text("".join(rows))
    settings = scenario(
        "demo",
        duration_s=6,
        motion={"orbit_speed": 0},
        links={"isl_mbps": 2.5, "buffer_packets": 10},
        traffic={"flows": [], "pings": [], "sessions_file": str(tmp_path / "sessions.csv")},
    )
    class_file = tmp_path / "blind.py"
    class_file.write_text(
        "from miniorbit.routing.idlb import PlainIdlb\n"
        "class Blind(PlainIdlb):\n"
        "    monitors = 'nothing'\n"
    )
    blind = miniorbit.simulate(settings, class_file, out=tmp_path / "blind").summary
    real = emulate(settings, "idlb-plain", tmp_path).summary
    assert blind["drop_rate"] > 0.2
    assert real["drop_rate"] < blind["drop_rate"] / 2
    assert real["drops"]["isl_buffer"] == sum(real["drops"].values())
