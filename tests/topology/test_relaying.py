"""Gateways that relay, with real switches and real pings."""

import numpy as np
import pytest
from bench import SLACK_MS, emulate
from relays import bent_pipe, rtts_and_geometry, stops_of, two_shells
from support import ROOT, table

pytestmark = pytest.mark.emulator


def assert_follows_geometry(run, source, destination):
    rtts, geometry = rtts_and_geometry(run, source, destination)
    assert np.median(abs(rtts - geometry)) < 0.01 * np.median(geometry) + 0.5 + SLACK_MS


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_a_ping_changes_shell_at_a_gateway(tmp_path, app):
    run = emulate(two_shells(12), app, tmp_path)
    assert (run.summary["ping"]["sent"], run.summary["ping"]["lost"]) == (240, 0)
    paths = [stops for _, stops in stops_of(run, "north", "lima")]
    assert any(stops[0] >= 72 > stops[-1] and str in map(type, stops) for stops in paths)
    assert_follows_geometry(run, "north", "lima")


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", ROOT / "examples/shortest_path.py"], ids=["policy", "ryu"])
def test_a_dish_reaches_its_pop_through_a_bent_pipe(tmp_path, app):
    options = {} if app == "idlb" else {"observe_links": True, "one_controller": True}
    run = emulate(bent_pipe(12, motion={"orbit_speed": 60}), app, tmp_path, **options)
    lost = [row for row in table(run.folder, "pings") if not row["rtt_ms"]]
    if app != "idlb":
        # The dish and the gateway switch to one new satellite together, at 1.5 s. An ordinary app
        # cannot route a packet that gets there before the other end has announced itself.
        switching = [r for r in lost if r["source"] == "dish" and 1.45 < float(r["time_s"]) < 1.51]
        lost = [row for row in lost if row not in switching[:1]]
    lost = {row["source"] for row in lost}
    assert (lost, list(run.summary["out_of_reach_s"])) == ({"ship"}, ["ship"])
    assert len({stops[0] for _, stops in stops_of(run, "dish", "pop")}) > 1
    assert_follows_geometry(run, "dish", "pop")
