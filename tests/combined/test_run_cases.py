"""What a run does and reports when features meet, in both engines. cases/ has the scenarios."""

from pathlib import Path

import numpy as np
import pytest
from bench import OPTIONS, emulate
from dishes import pings_of
from support import command

import miniorbit
from miniorbit.results.comparison import caveats, side_by_side

CASES = Path(__file__).with_name("cases")
EMULATED = [pytest.mark.emulator, pytest.mark.slow]


def load(name, **settings):
    return miniorbit.load_scenario(CASES / f"{name}.toml", settings)


@pytest.fixture(params=["simulate", pytest.param("emulate", marks=EMULATED)])
def run(request, tmp_path):
    """A function that runs a case with these settings in one of the engines."""

    def run_case(name, app="idlb", **settings):
        if request.param == "emulate":
            return emulate(load(name, **settings), app, tmp_path)
        return miniorbit.simulate(load(name, **settings), app, out=tmp_path)

    return run_case


def drops(done):
    return {cause: count for cause, count in done.summary["drops"].items() if count}


def test_a_session_gets_its_legs_when_a_handover_lasts_three_steps(run):
    small = {"planes": 12, "satellites_per_plane": 12, "altitude_km": 1500}
    small = {f"constellation.{key}": value for key, value in small.items()}
    done = run("stale_legs", access={}, stop_s=6, **small)
    assert (done.summary["packets_delivered"] > 70, drops(done)) == (True, {})


@pytest.mark.parametrize(("step_s", "overlap_s"), [(1, 3), (0.5, 3), (1, 15), (0.25, 30)])
def test_a_session_gets_its_legs_however_late_the_policies_begin_a_step(
    tmp_path, step_s, overlap_s
):
    timing = {"motion.step_s": step_s, "ground.handover_overlap_s": overlap_s}
    done = miniorbit.simulate(load("stale_legs", access={}, stop_s=12, **timing), out=tmp_path)
    assert (done.summary["packets_delivered"], drops(done)) == (417, {})  # 5 s at 1 Mbit/s


def outage(at_s, duration_s=None):
    fade = {"place": "Berlin", "at_s": at_s}
    return [fade | ({"duration_s": duration_s} if duration_s else {})]


def test_pings_lost_just_before_the_end_are_counted(run):
    done = run("late_ping_loss_hidden", duration_s=4, fades=outage(2.05, 1))
    sent_s, rtt_ms = pings_of(done)
    # The outage meets ten requests, and the replies to the one or two before them.
    assert done.summary["ping"]["lost"] in (11, 12)
    assert len(sent_s) >= 39
    assert not np.isnan(rtt_ms[sent_s > 3.2]).any()


@pytest.mark.parametrize("at_s", [4.05, 10.05])
def test_an_outage_costs_the_same_pings_whenever_it_comes(tmp_path, at_s):
    done = miniorbit.simulate(load("late_ping_loss_hidden", fades=outage(at_s, 1)), out=tmp_path)
    # Of 120 requests, the last is still under way, since a round trip takes 176 ms.
    assert (done.summary["ping"]["lost"], done.summary["ping"]["sent"]) == (12, 119)


def test_pings_are_counted_as_lost_in_an_outage_that_lasts_to_the_end(tmp_path):
    done = miniorbit.simulate(load("late_ping_loss_hidden", fades=outage(11.05)), out=tmp_path)
    assert (done.summary["ping"]["lost"], done.summary["ping"]["sent"]) == (11, 120)


@pytest.mark.emulator
def test_pings_lost_just_before_an_emulation_is_stopped_are_counted(tmp_path):
    scenario = load("late_ping_loss_hidden", fades=outage(1.55, 0.5))
    with miniorbit.network(scenario, out=tmp_path, **OPTIONS) as net:
        net.sleep(3 - net.now())
    sent_s, rtt_ms = pings_of(miniorbit.load_run(tmp_path))
    assert np.isnan(rtt_ms[sent_s > 1]).sum() in (6, 7)


def test_a_udp_flows_throughput_shows_a_gap_when_it_happens(run):
    gap = {"host": "berlin", "direction": "up", "at_s": 2, "duration_s": 2, "loss": 1}
    done = run("udp_throughput_one_second_late", "spf", duration_s=6, link_changes=[gap])
    ends_s, mbps = (np.array(done.tables["throughput"][name]) for name in ("time_s", "mbps"))
    megabits = np.cumsum(mbps * np.diff(ends_s, prepend=0))
    each_second = np.diff(np.interp([2, 3, 4, 5], ends_s, megabits))
    # Tokyo sees the gap 0.09 s after Berlin. At 2 Mbit/s, an error of 0.2 s would be 0.4 Mbit.
    assert each_second == pytest.approx([0.18, 0, 1.82], abs=0.3)


def rows_of(*summaries):
    return {label.strip(): cells for label, *cells in side_by_side(summaries)}


def test_the_table_and_a_warning_name_the_flows_that_never_recovered(run):
    summary = run("unrecovered", duration_s=4.5).summary
    rows, cut_off = rows_of(summary), "berlin to tokyo, tokyo to berlin"
    assert rows["Longest recovery from a failure"] == ["never"]
    assert rows["flows that never recovered"] == [cut_off]
    assert 0 < float(rows["longest among the others"][0].removesuffix(" s")) < 1
    assert f"never recovered from a failure: {cut_off};" in " ".join(caveats(summary))


def test_a_run_that_recovered_keeps_its_time_beside_one_that_did_not(tmp_path):
    cuts = [{"at_s": 3, "link": [3, 15]}]
    healed, cut_off = (
        miniorbit.simulate(load("unrecovered", **more), out=tmp_path / str(len(more))).summary
        for more in ({"failures": cuts}, {})
    )
    assert (caveats(healed), "flows that never recovered" in rows_of(healed)) == ([], False)
    del cut_off["failures"]["unrecovered"]  # as in a folder of an earlier release
    rows = rows_of(healed, cut_off)
    assert rows["Longest recovery from a failure"] == ["0.20 s", "never"]
    assert rows["flows that never recovered"] == ["none", "2 flows"]


def test_an_antenna_leaves_a_setting_satellite_with_an_overlap(run):
    # The two shells' satellites are numbered from 0 and from 144. Satellite 176 sets at about 5 s.
    done = run("antenna_turns_without_overlap", stop_s=7)
    handovers = done.tables["handovers"]
    assert handovers["overlap_s"][handovers["old_satellite"].index(176)] == 1.5
    assert (done.summary["ping"]["sent"] > 30, drops(done)) == (True, {})


@pytest.mark.parametrize("antennas", [2, 8])
@pytest.mark.parametrize("step_s", [0.5, 1, 2])
@pytest.mark.parametrize("app", ["idlb", "spf"])
@pytest.mark.slow
def test_no_packet_meets_an_antenna_that_has_turned_away(tmp_path, app, step_s, antennas):
    pings = [{"source": "g1", "destination": "g0", "interval_s": 0.02}]
    settings = {"motion.step_s": step_s, "ground.gateway_antennas": antennas}
    scenario = load(
        "antenna_turns_without_overlap", duration_s=120, **settings, **{"traffic.pings": pings}
    )
    done = miniorbit.simulate(scenario, app, out=tmp_path)
    assert (done.summary["handovers"] > 3, drops(done)) == (True, {})


def test_an_antennas_new_link_is_used_only_when_the_controllers_know_it(run):
    done = run("new_antenna_link")
    assert any("18" in path.split() for path in done.tables["paths"]["path"])
    assert drops(done) == {}


def test_a_run_names_the_ends_that_are_on_different_islands(run):
    # Links skip every other plane, so the even planes and the odd planes are two islands.
    done = run("islands_no_warning", duration_s=2)
    pings = done.tables["pings"]
    ends = zip(pings["source"], pings["destination"], pings["rtt_ms"], strict=True)
    lost = {frozenset((near.lower(), far.lower())) for near, far, rtt_ms in ends if rtt_ms is None}
    apart_s = done.summary["islands"]["apart_s"]
    assert {frozenset(pair.lower().split(" and ")) for pair in apart_s} == lost
    assert list(apart_s.values()) == [2, 2]
    (warning,) = caveats(done.summary)
    assert "2 islands" in warning
    assert all(f"{pair} (2 s)" in warning for pair in apart_s)


def test_the_app_is_not_blamed_for_rings_that_no_links_join(run):
    small = {"constellation.planes": 8, "constellation.satellites_per_plane": 12}
    ground = {"constellation.altitude_km": 2000, "ground.sites": ["London", "Madrid", "Lima"]}
    pings = {"traffic.pings": [{"source": "london", "destination": "lima"}]}
    summary = run("rings", "spf", duration_s=2, **small, **ground, **pings).summary
    assert (summary["packets_delivered"], summary["drops"]["no_route"] > 15) == (0, True)  # of 20
    warnings = " ".join(caveats(summary))
    assert ("8 islands" in warnings, "London and Lima (2 s)" in warnings) == (True, True)
    assert "the app" not in warnings


def test_an_app_that_routes_nothing_is_still_blamed_beside_islands(tmp_path):
    (app := tmp_path / "idle.py").write_text(
        "from miniorbit.routing import Policy\n\n\nclass Idle(Policy):\n    pass\n"
    )
    pings = [
        {"source": near, "destination": far, "interval_s": interval_s}
        for near, far, interval_s in [("berlin", "lima", 0.01), ("berlin", "tokyo", 1)]
    ]
    scenario = load("islands_no_warning", **{"traffic.pings": pings})
    islands, blame = caveats(miniorbit.simulate(scenario, app, out=tmp_path / "run").summary)
    assert ("2 islands" in islands, blame) == (True, "the app gave most packets no route")


def test_describe_names_the_islands():
    ended = command("describe", CASES / "rings.toml")
    assert "24 islands" in ended.stderr  # one for each plane
    assert "London and Madrid (120 s)" in ended.stderr
    assert "islands" not in miniorbit.describe(load("rings", **{"constellation.isls": "grid"}))


def test_describe_looks_at_all_sites_of_a_scenario_without_traffic():
    facts = miniorbit.describe(load("rings", duration_s=5, **{"traffic.pings": []}))
    assert facts["on_different_islands_s"] == {"London and Madrid": 5}


def test_islands_that_a_gateway_joins_are_no_cause_for_a_warning(tmp_path):
    scenario = load(
        "rings", duration_s=10, **{"ground.gateway_sites": ["Paris"], "ground.gateway_antennas": 8}
    )
    summary = miniorbit.simulate(scenario, out=tmp_path).summary
    assert (summary["ping"]["lost"], summary["islands"]) == (0, None)
    assert [note for note in caveats(summary) if not note.startswith("gateways relayed")] == []
