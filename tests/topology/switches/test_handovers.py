"""A ping every 10 ms and a TCP transfer, while satellites, links and the seam move."""

import itertools

import numpy as np
import pytest
from bench import (
    BACKEND,
    SLACK_MS,
    emulate_together,
    paths_from,
    polar_route,
    rtts_against_geometry,
)
from support import table

from miniorbit.world import World

pytestmark = pytest.mark.emulator
RUNTIMES = ["os_ken"] if BACKEND == "kernel" else ["os_ken", "ryu"]  # the VM cannot fetch Ryu
SCENARIO = polar_route(22, flows=[{"rate_mbps": 0.5}], pings=[{"interval_s": 0.01}])


@pytest.fixture(scope="module", params=RUNTIMES)
def runs(request, tmp_path_factory):
    """Both apps at once, which halves the wait."""
    options = {"ryu": request.getfixturevalue("ryu")} if request.param == "ryu" else {}
    folder = tmp_path_factory.mktemp(request.param)
    return emulate_together(
        {app: (SCENARIO, app) for app in ("idlb", "idlb-reactive", "spf")}, folder, **options
    )


@pytest.fixture(params=["idlb", "idlb-reactive", "spf"])
def run(request, runs):
    return runs[request.param]


def test_the_run_meets_ten_handovers_and_a_seam_crossing(run):
    rows = [row for row in table(run.folder, "handovers") if row["old_satellite"]]
    planes = [{int(row[f"{age}_satellite"]) // 12 for age in ("old", "new")} for row in rows]
    assert len(rows) >= 10
    assert {0, 5} in planes


def test_a_link_in_use_is_shut_down(run):
    world, used = World(SCENARIO), set()
    for time_s, path in paths_from(run.folder, 0, 1) + paths_from(run.folder, 1, 0):
        used |= {(int(time_s / 0.5), *link) for link in itertools.pairwise(path)}
    assert any(
        not world.ephemeris.links(later).up[near, world.constellation.wiring[near][far] - 1]
        for step, near, far in used
        for later in range(step, min(step + 8, 44))
    )


def test_pings_are_neither_lost_nor_doubled(run):
    ping = run.summary["ping"]
    assert ping["sent"] == 2200
    assert ping["loss_rate"] <= 0.001
    assert ping["duplicates"] == 0
    assert table(run.folder, "pings")[0]["rtt_ms"], "the flow's first packet must arrive"


def test_tcp_runs_through_without_a_reset(run):
    (flow,) = table(run.folder, "flows")
    assert flow["error"] == ""
    assert float(flow["received_mbps"]) == pytest.approx(0.5, rel=0.1)
    assert run.summary["drop_rate"] <= 0.001
    assert run.summary["fidelity"]["packets_lost_by_machine"] == 0


def test_round_trips_follow_the_geometry_of_the_path_taken(run):
    measured, expected = rtts_against_geometry(run.folder, World(SCENARIO))
    assert len(measured) > 500
    assert np.ptp(expected) > 20
    assert np.median(abs(measured - expected) - 0.01 * expected) <= 0.5 + SLACK_MS
