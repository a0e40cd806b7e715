"""Real orbital elements, and a terminal that travels."""

import pytest
from bench import OPTIONS, PLACES, still_route
from support import scenario, sites

import miniorbit

pytestmark = pytest.mark.emulator


@pytest.mark.slow
def test_real_iridium_elements_carry_iperf3(tmp_path, public_data):
    settings = scenario(
        "demo",
        duration_s=5,
        constellation={"orbits_file": str(public_data / "orbits/iridium-next.tle")},
        motion={"orbit_speed": 10, "start_jitter_s": 0},
        ground={"terminal_elevation_deg": 5, "gateway_elevation_deg": 5},
        traffic={
            "flows": [{"source": "berlin", "destination": "tokyo", "rate_mbps": 2}],
            "pings": [],
        },
    )
    summary = miniorbit.emulate(settings, "idlb", out=tmp_path, **OPTIONS).summary
    assert (summary["satellites"], summary["iperf"]["errors"]) == (66, [])
    assert summary["iperf"]["tcp_mbps"] == pytest.approx(2, rel=0.2)


@pytest.mark.slow
def test_a_connection_lasts_while_its_terminal_changes_area(tmp_path):
    places = sites(**PLACES)
    places[0] |= {"speed_km_h": 5000, "heading_deg": 90}
    settings = still_route(
        6, flows=[{"rate_mbps": 0.5}], pings=[{"interval_s": 0.02}], ground={"sites": places}
    )
    settings = miniorbit.load_scenario(settings, {"motion.orbit_speed": 40})
    with miniorbit.network(settings, out=tmp_path, **OPTIONS) as net:
        net["oslo"].cmd(f"sleep {9 * OPTIONS['slowdown']}")
        rules = net["sat0"].cmd(
            "for s in $(seq 0 71); do ovs-ofctl -OOpenFlow13 dump-flows sat$s; done"
        )
        home = net["oslo"].params["mac"]
    summary = miniorbit.load_run(tmp_path).summary
    assert ":00:00:00,dl_dst" in rules.replace(home, "")
    assert summary["ping"]["lost"] == 0
    assert summary["iperf"]["errors"] == []


def test_a_destination_without_coverage_counts_as_no_coverage(tmp_path):
    (tmp_path / "load.csv").write_text("near,pole,0,1,0.6\n")
    settings = scenario(
        duration_s=2,
        constellation={"planes": 1, "inclination_deg": 10},
        ground={"sites": sites(near=(0, 0), pole=(85, 0))},
        traffic={"sessions_file": str(tmp_path / "load.csv")},
    )
    summary = miniorbit.emulate(settings, out=tmp_path / "run", **OPTIONS).summary
    assert summary["drops"]["no_coverage"] == summary["packets_sent"] == 50
