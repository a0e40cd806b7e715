"""Routing around failures, and on constellations without a seam, in the simulator."""

import pytest
from support import ROOT, scenario, sites, table

import miniorbit
from miniorbit.apps import BUILT_IN

ROUTING_FAULTS = ("no_route", "link_down", "hop_limit")
EVERYWHERE = {"terminal_elevation_deg": 10, "gateway_elevation_deg": 10, "terminals": 300}
MANY_LIGHT = {"sessions": 400, "session_mbps": 5, "session_mean_s": 10}


def assert_all_delivered(summary):
    assert summary["packets_delivered"] > 5000
    assert [summary["drops"][cause] for cause in ROUTING_FAULTS] == [0, 0, 0]
    assert summary["loops"] == 0


def border(planes, slots):
    return [
        {"link": [plane * 48 + slot, plane * 48 + slot + 48]} for plane in planes for slot in slots
    ]


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf"])
def test_delivery_with_5_percent_failed_and_a_whole_border_cut(tmp_path, app):
    failures = [{"share_of_satellites": 0.05}, *border([11], range(8)), *border([17], range(8, 16))]
    settings = scenario(
        "p1440", duration_s=25, failures=failures, ground=EVERYWHERE, traffic=MANY_LIGHT
    )
    assert_all_delivered(miniorbit.simulate(settings, app, out=tmp_path).summary)


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf"])
def test_delivery_while_5_percent_fail_and_return_at_random_times(tmp_path, app):
    failures = [{"share_of_satellites": 0.05, "at_s": 2, "spread_s": 10, "duration_s": 5}]
    settings = scenario(
        "p1440", duration_s=35, failures=failures, ground=EVERYWHERE, traffic=MANY_LIGHT
    )
    run = miniorbit.simulate(settings, app, out=tmp_path)
    sessions, outages = run.tables["sessions"], run.tables["failures"]
    lost_later = [
        n for n, at_s in zip(sessions["lost"], sessions["start_s"], strict=True) if at_s > 19
    ]
    assert sum(filter(None, outages["flows_hit"])) > 30
    assert max(filter(None, outages["recover_s"])) < 2.2 + 0.24  # a session sends every 0.24 s
    assert len(lost_later) > 100
    assert (sum(lost_later), run.summary["failures"]["lost_after_healing"]) == (0, 0)


@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf"])
def test_a_terminal_is_found_again_after_all_its_satellites_failed_and_returned(tmp_path, app):
    summary = miniorbit.simulate(
        ROOT / "tests/routing/cases/healed_failure.toml", app, out=tmp_path
    ).summary
    assert (summary["ping"]["sent"], summary["ping"]["lost"]) == (4000, 0)


def test_the_summary_tells_of_a_policy_that_never_recovers(tmp_path):
    (tmp_path / "grudge.py").write_text(
        "from miniorbit.routing.simple_policies.spf import Spf\n"
        "class Grudge(Spf):\n"
        "    def on_handover(self, event, now):\n"
        "        if now < 20 or event.terminal & 0xFF:  # it stops listening to terminal 0\n"
        "            yield from super().on_handover(event, now)\n"
    )
    case = miniorbit.load_scenario(
        ROOT / "tests/routing/cases/healed_failure.toml", {"stop_s": 260}
    )
    summary = miniorbit.simulate(case, tmp_path / "grudge.py", out=tmp_path / "run").summary
    assert summary["ping"]["loss_rate"] == 1
    assert summary["failures"]["flows_unrecovered"] >= 2
    assert summary["failures"]["lost_after_healing"] > 1000


@pytest.mark.parametrize("app", BUILT_IN)
def test_a_destination_without_coverage_counts_as_no_coverage(tmp_path, app):
    case = ROOT / "tests/routing/cases/uncovered_destination.toml"
    drops = miniorbit.simulate(case, app, out=tmp_path).summary["drops"]
    assert drops["no_coverage"] == sum(drops.values()) > 40


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["starlink", "kuiper", "oneweb"])
@pytest.mark.parametrize("app", ["idlb", "idlb-reactive"])
def test_idlb_delivers_on_other_constellations(tmp_path, app, preset, request):
    constellation = {}
    if preset == "oneweb":
        constellation["orbits_file"] = str(
            request.getfixturevalue("public_data") / "orbits/oneweb.tle"
        )
    settings = scenario(
        preset,
        duration_s=25,
        constellation=constellation,
        traffic=MANY_LIGHT,
    )
    assert_all_delivered(miniorbit.simulate(settings, app, out=tmp_path).summary)


def one_ping(**tables):
    return scenario(
        "scn288",
        duration_s=12,
        ground={"terminals": 0, "sites": sites(berlin=(52.5, 13.4))},
        traffic={
            "sessions": 0,
            "pings": [{"source": "berlin", "destination": "sydney", "interval_s": 0.01}],
        },
        **tables,
    )


@pytest.mark.parametrize(
    "app", ["idlb", "idlb-reactive", "spf", "sspf", "minhop", "elb", "central"]
)
@pytest.mark.parametrize("victim", [0, 3, -1])
def test_traffic_gets_round_a_failed_satellite_and_the_time_is_reported(tmp_path, app, victim):
    before = miniorbit.simulate(one_ping(stop_s=3), app, out=tmp_path / "before")
    path = [row["path"] for row in table(before.folder, "paths") if row["source"] == "0"][
        -1
    ].split()
    failures = [{"at_s": 3, "satellite": int(path[victim]), "duration_s": 4}]
    run = miniorbit.simulate(one_ping(failures=failures), app, out=tmp_path / "after")
    lost_s = [3, *(float(row["time_s"]) for row in table(run.folder, "pings") if not row["rtt_ms"])]
    (failure,) = (row for row in table(run.folder, "failures") if row["kind"] == "satellite")
    assert len(lost_s) > 1 or app == "central"  # which learns of it at once
    assert 2.7 < min(lost_s) <= max(lost_s) < 3 + 2.2
    assert (int(failure["flows_hit"]) > 0, failure["flows_unrecovered"]) == (True, "0")
    assert float(failure["recover_s"]) == pytest.approx(max(lost_s) - 3, abs=0.25)


@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf", "sspf"])
def test_flows_outlive_their_controllers_and_successors_route_anew(tmp_path, app):
    failures = [{"at_s": 1.2, "share_of_controllers": 1.0, "duration_s": 2}]
    settings = miniorbit.load_scenario(
        one_ping(failures=failures), {"duration_s": 200, "traffic.pings.0.interval_s": 0.1}
    )
    run = miniorbit.simulate(settings, app, out=tmp_path)
    assert run.summary["ping"]["lost"] == 0
    assert len(set(run.tables["paths"]["path"])) > 2
    assert run.tables["failures"]["recover_s"] == pytest.approx([2.1] * 12, abs=0.1)


@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf", "sspf"])
def test_a_travelling_terminal_loses_nothing(tmp_path, app):
    settings = miniorbit.load_scenario(
        one_ping(motion={"orbit_speed": 10, "step_s": 1}),
        {"ground.sites.0.speed_km_h": 3000, "duration_s": 120, "ground.handover_overlap_s": 1.5},
    )
    assert miniorbit.simulate(settings, app, out=tmp_path).summary["ping"]["lost"] == 0
