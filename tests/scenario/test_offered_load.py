"""`traffic.offered_gbps` sets the load of the random sessions."""

import numpy as np
import pytest
from bench import small

import miniorbit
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
