"""Watching the simulator, and changing it."""

import base64
import itertools
import zlib

import numpy as np
import pytest
from relays import bent_pipe
from support import ROOT, scenario
from watching import watched

import miniorbit
from miniorbit.ground.areas import area_at
from miniorbit.results.actions import orbit_times_s, write_actions
from miniorbit.results.comparison import caveats
from miniorbit.world import World

BERLIN, PARIS, ROME = 0, 1, 2


def still_demo(**tables):
    return scenario("demo", motion={"orbit_speed": 0}, **{"duration_s": 60, **tables})


def unpack(text, kind):
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind)


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_watching_changes_no_result(tmp_path, app):
    settings = scenario("demo", duration_s=8, traffic={"sessions": 200})
    plain = miniorbit.simulate(settings, app, out=tmp_path / "plain")
    with watched(tmp_path, "simulate", settings, "--app", app, "--pace", 0.2) as run:
        run.until(lambda state: state["time"] > 0.2)
        first = run.until(lambda state: state["paths"])["paths"][0]["stops"][0]
        assert sum(rule[-1] > 0 for rule in run.get(f"satellite/{first}")["rules"]) > 2 * (
            app == "idlb"
        )
        assert ("areas" in run.get("cluster/1")) == (app == "idlb")
        run.act("pace", pace=7)
        assert b"The constellation" in run.finish()
    live = miniorbit.load_run(run.folder)
    assert {name: live.tables[name] for name in plain.tables} == dict(plain.tables)
    assert live.summary["changes_by_hand"] == 0


def test_a_cut_and_a_failure_reroute_an_added_ping_and_are_recorded(tmp_path):
    with watched(tmp_path, "simulate", still_demo(traffic={"flows": []}), "--pace", 1) as run:
        run.until(lambda state: True)
        osaka, taken = 4, []

        def new_path(state):
            paths = [path["stops"] for path in state["paths"] if path["ends"] == [ROME, osaka]]
            return paths and paths[0] not in taken and not taken.append(paths[0])

        run.act("ping", source=ROME, destination=osaka, duration_s=100)
        run.act("iperf", source=PARIS, destination=osaka, rate_mbps=2, duration_s=5)
        run.until(new_path)
        began_s = run.get()["time"]
        run.until(lambda state: state["time"] > began_s + 1.5)
        run.act("cut", satellite=taken[0][1], neighbour=taken[0][2])
        run.until(new_path)
        run.act("fail", satellite=taken[1][-2])
        state = run.until(lambda state: new_path(state) or len(taken) > 2)
        assert state["dead"] == [taken[1][-2]]
        assert {"action", "failure", "reroute"} <= {event["kind"] for event in state["events"]}
        charted = run.until(lambda state: state["time"] > began_s + 6)["charts"]["throughput"][0]
        megabits = np.diff(charted["x"], prepend=0) @ charted["y"]
        assert megabits == pytest.approx(2 * 5, rel=0.15)  # the cut and the failure take a few
        run.act("pause")
        paused_s = run.until(lambda state: state["paused"])["time"]
        run.act("pace", pace=1000)
        assert run.until(lambda state: state["pace"] == 1000)["time"] == paused_s
        run.act("resume")
        run.finish()
    ended = miniorbit.load_run(run.folder)
    assert taken[1][-2] not in taken[2]
    assert ended.tables["actions"]["action"] == [
        "ping",
        "iperf",
        "cut",
        "fail",
        "pause",
        "pace",
        "resume",
    ]
    assert ended.tables["flows"]["received_mbps"] == [pytest.approx(2, rel=0.2)]
    pings = ended.tables["pings"]
    added = [rtt for n, rtt in zip(pings["ping"], pings["rtt_ms"], strict=True) if n == 1]
    assert (len(added) > 200, None in added[-100:]) == (True, False)
    assert "4 changes by hand" in " ".join(caveats(ended.summary))
    failures = ended.tables["failures"]
    assert (failures["kind"], None in failures["recover_s"]) == (["link", "satellite"], False)
    again = miniorbit.repeat(run.folder, out=tmp_path / "again")
    assert again.tables["actions"]["time_s"] == ended.tables["actions"]["time_s"][:4]
    assert [name for name in ended.tables if ended.tables[name] != again.tables[name]] == [
        "actions"
    ]


@pytest.mark.slow
def test_a_ping_can_be_added_where_gateways_relay(tmp_path):
    with watched(tmp_path, "simulate", bent_pipe(30), "--pace", 5) as run:
        run.until(lambda state: True)
        world = run.get("world")
        dish, pop = (
            next(h for h in world["hosts"] if world["ground"][str(h)][0] == name)
            for name in ("dish", "pop")
        )
        run.act("ping", source=pop, destination=dish)
        run.until(
            lambda state: "pop to dish" in [series["name"] for series in state["charts"]["rtt"]]
        )
        assert any(stop < 0 for path in run.get()["paths"] for stop in path["stops"])


def test_the_switching_table_names_the_cluster_that_packets_really_enter_next(tmp_path):
    # The sessions that the page offers depend on when it looks, so these pairs are fixed.
    cities = ["Berlin", "Lima", "Sydney", "Lagos", "Tokyo", "Seattle"]
    pings = [{"source": a, "destination": b} for a, b in itertools.permutations(cities, 2)]
    settings = scenario(
        "scn288",
        duration_s=600,
        motion={"orbit_speed": 0},
        ground={"sites": cities, "gateways": 0},
        traffic={"sessions": 0, "pings": pings},
    )
    world, checked = World(settings), []
    cluster_of, terminals = world.clusters.of, world.terminals
    areas = area_at(terminals.latitude_deg, terminals.longitude_deg)
    with watched(tmp_path, "simulate", settings, "--pace", 2) as run:
        paths = run.until(lambda state: len(state["paths"]) == len(pings))["paths"]
        run.act("pause")
        for path in paths:
            first, *later = dict.fromkeys(cluster_of[path["stops"]].tolist())
            if len(later) > 2:  # near its end, a packet heads for the serving satellite instead
                table = run.get(f"cluster/{first}")
                index = unpack(table["areas"], "<i2")[areas[path["ends"][1]]]
                assert later[0] in table["directions"][index]
                checked.append(len(table["directions"][index]))
    assert (len(checked) >= 2, min(checked) <= 2) == (True, True)


def test_the_report_knows_that_paused_orbits_stood_still(tmp_path):
    stored = miniorbit.load_run(ROOT / "tests/results/stored/format1")
    steps = [(2, "pause"), (3, "pause"), (5, "resume"), (6, "resume"), (8, "pause")]
    write_actions(tmp_path, [{"time_s": at_s, "action": action} for at_s, action in steps])
    run = type(stored)(tmp_path, {"engine": "emulate"})
    assert orbit_times_s(run, np.array([1.0, 4, 7, 10])).tolist() == [1, 2, 4, 5]


def test_a_full_queue_is_charted_with_its_drops(tmp_path):
    flow = {"source": "berlin", "destination": "paris", "protocol": "udp", "rate_mbps": 3}
    links = {"uplink_mbps": 2, "buffer_packets": 10, "packet_bytes": 1500}
    settings = still_demo(duration_s=240, links=links, traffic={"flows": [flow], "pings": []})
    with watched(tmp_path, "simulate", settings, "--app", "spf", "--pace", 1) as run:
        state = run.until(lambda state: state["time"] > 2.5)
    (queue,) = state["charts"]["queues"]
    assert queue["name"].startswith("uplink of sat")
    assert queue["y"][-1] == pytest.approx(57, abs=3)  # 9 or 10 packets of 6 ms are ahead
    assert queue["drops"][-1] == pytest.approx(3e6 / 8 / 1472 - 2e6 / 8 / 1500, abs=2)
