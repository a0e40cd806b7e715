"""What only the kernel back end has. The other files' tests run on it too."""

import json

import geometry
import numpy as np
import pytest
from bench import SLOWDOWN, ping, polar_route, small, wait_for
from support import ROOT

import miniorbit
from miniorbit.world import World

pytestmark = [pytest.mark.emulator, pytest.mark.kernel]


def delay_ms(scenario, orbit_s):
    near, far = (geometry.satellite_km(scenario.constellation, s, orbit_s) for s in (8, 20))
    return np.linalg.norm(np.subtract(near, far)) / geometry.LIGHT_KM_PER_MS


def test_tc_delays_follow_the_orbits_under_a_ping_that_loses_nothing(tmp_path):
    scenario, shown = polar_route(6, pings=[{"interval_s": 0.05}]), []
    orbit_s = World(scenario).ephemeris.orbit_s

    def tc_shows(expected_ms):
        qdiscs = json.loads(net["sat8"].cmd("tc -json qdisc show dev sat8-eth4 root"))
        return abs(qdiscs[0]["options"]["delay"]["delay"] * 1000 / SLOWDOWN - expected_ms) < 0.002

    with miniorbit.network(scenario, out=tmp_path, slowdown=SLOWDOWN) as net:
        for time_s in (0.5, 3, 6.5):
            # With the orbits paused there is one right value: that of the last update, which is
            # due every 50 ms. The verdict says whether updates came in time.
            wait_for(lambda time_s=time_s: net.orbit_time() > time_s, "the orbits")
            net.pause()
            shown.append(delay_ms(scenario, orbit_s(net.orbit_time() // 0.05 * 0.05)))
            wait_for(lambda: tc_shows(shown[-1]), f"a delay of {shown[-1]} ms", patience_s=2)
            net.resume()
        assert "system@ovs-system" in net["sat8"].cmd("ovs-dpctl show")
        assert len(net.path("oslo", "fairbanks")) > 2
    summary = miniorbit.load_run(tmp_path).summary
    assert summary["fidelity"]["link_update_lateness_ms"]["p50"] < 50
    assert np.ptp(shown) > 1
    assert summary["backend"] == "kernel"
    assert (summary["ping"]["sent"], summary["ping"]["lost"]) == (120, 0)
    assert summary["handovers"] >= 2


def test_an_ordinary_app_discovers_the_links_and_carries_a_ping(tmp_path):
    """LLDP and ARP frames from a controller have no trailer, and are shorter than one."""
    app = ROOT / "examples/shortest_path.py"
    options = {"observe_links": True, "slowdown": SLOWDOWN}
    with miniorbit.network(small(), app, out=tmp_path, **options) as net:
        assert len(ping(net, "paris", "tokyo")) == 3
    assert miniorbit.load_run(tmp_path).summary["backend"] == "kernel"
