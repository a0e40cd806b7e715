"""`traffic.offered_gbps` sets the load of the random sessions."""

import re

import numpy as np
import pytest
from bench import small

import miniorbit
from miniorbit.cli.questions import describe
from miniorbit.world import World


@pytest.mark.parametrize("more", [{}, {"traffic.session_mean_s": 1}, {"traffic.off_s": 3}])
def test_the_sessions_send_the_offered_load(more):
    settings = {"ground.terminals": 5, "ground.terminal_pool": 5, "traffic.gateway_share": 0}
    settings |= {"traffic.offered_gbps": 0.01, "traffic.session_mean_s": 8} | more
    world = World(small(duration_s=500, **settings))
    sent_gbps = np.sum(world.sessions.bursts.packets) * 8 * 1500 / 1e9 / 500
    assert sent_gbps == pytest.approx(0.01, rel=0.04)


def test_a_later_way_to_set_the_load_replaces_an_earlier(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "scn288"\n[traffic]\noffered_gbps = 20\n')
    for source, overrides in (
        (tmp_path / "mine.toml", {}),
        ("scn288", {"traffic.offered_gbps": 20}),
    ):
        loaded = miniorbit.load_scenario(source, overrides)
        assert loaded._session_count == 20_000 * 3600 / (100 * 30)
    (tmp_path / "stored.toml").write_text(loaded.to_toml())
    assert miniorbit.load_scenario(tmp_path / "stored.toml") == loaded
    assert miniorbit.load_scenario(loaded, {"traffic.sessions": 7})._session_count == 7
    assert miniorbit.load_scenario(loaded, {"traffic.sessions": 0})._session_count == 0


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"traffic.sessions": 5}, "offered_gbps: contradicts traffic.sessions"),
        ({"traffic.offered_gbps": 1e-5}, "makes 0 sessions"),
        ({"traffic.offered_gbps": 1e5}, "makes 120,000,000 sessions"),
        ({"ground.terminals": 1}, "offered_gbps: needs ground.terminals of at least 2"),
    ],
)
def test_a_load_that_cannot_be_offered_is_refused(overrides, message):
    with pytest.raises(miniorbit.InputError, match=message):
        miniorbit.load_scenario("scn288", {"traffic.offered_gbps": 1} | overrides)


def test_describe_gives_the_load_and_what_scaled_packets_add(tmp_path):
    flow = {"source": "paris", "destination": "tokyo", "protocol": "udp", "rate_mbps": 2}
    settings = {"duration_s": 2, "warmup_s": 1, "traffic.flows": [flow | {"start_s": 1.5}]}
    plain, scaled = (small(**settings, **{"links.packet_bytes": size}) for size in (1500, 15_000))
    facts = miniorbit.describe(scaled)
    assert (facts["offered_gbps"], facts["mean_offered_gbps"]) == (0, 0.001)
    assert "scaled_packets_add_ms" not in miniorbit.describe(plain)
    medians_ms = [
        miniorbit.simulate(scenario, "spf", out=tmp_path / str(n)).summary["latency_ms"]["p50"]
        for n, scenario in enumerate(
            miniorbit.load_scenario(s, {"duration_s": 4}) for s in (plain, scaled)
        )
    ]
    assert facts["scaled_packets_add_ms"] == pytest.approx(np.diff(medians_ms)[0], abs=0.2)


def test_describe_warns_of_a_presets_scaled_packets(capsys):
    describe("scn288", settings=["stop_s=1"])
    printed = capsys.readouterr()
    assert re.search(r"^offered_gbps +8.333$", printed.out, re.M)  # 10,000 × 3 Gbit in 3,600 s
    assert "warning: scaled packets add about" in printed.err
