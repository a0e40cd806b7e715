"""Ryu's view of the topology follows the constellation, so that an ordinary app can route it."""

import json

import numpy as np
import pytest
from bench import OPTIONS, checked, ping, polar_route, small, wait_for
from support import ROOT, table

import miniorbit
from miniorbit.world import World

pytestmark = pytest.mark.emulator
EXAMPLE = ROOT / "examples/shortest_path.py"
WATCHER = """import json, pathlib
from ryu.base import app_manager
from ryu.controller.handler import set_ev_cls
from ryu.topology import api, event
class Watcher(app_manager.RyuApp):
    @set_ev_cls([event.EventLinkAdd, event.EventLinkDelete, event.EventHostAdd, event.EventHostMove,
                 event.EventSwitchEnter, event.EventSwitchLeave])
    def on_change(self, _):
        seen = {
            "switches": len(api.get_switch(self)),
            "links": sorted([l.src.dpid - 1, l.dst.dpid - 1] for l in api.get_link(self)),
            "hosts": {h.ipv4[0]: h.port.dpid - 1 for h in api.get_host(self) if h.ipv4},
        }
        here = pathlib.Path(__file__)
        here.with_suffix(".new").write_text(json.dumps(seen))
        here.with_suffix(".new").replace(here.with_suffix(".json"))
"""


@pytest.mark.slow
def test_the_example_carries_pings_through_handovers_and_a_polar_shutdown(tmp_path, runtime_flags):
    settings = polar_route(10, pings=[{"interval_s": 0.05}])
    options = OPTIONS | {"ryu": runtime_flags[1] if runtime_flags else None}
    options |= {"observe_links": True, "one_controller": True}
    run = checked(miniorbit.emulate(settings, EXAMPLE, out=tmp_path, **options))
    links = World(settings).ephemeris.links
    assert sum((links(step).up & ~links(step + 1).up).sum() for step in range(19)) > 10
    assert run.summary["controllers"] == 1
    assert (
        sum(
            row["terminal"] in "01" and float(row["time_s"]) > 0
            for row in table(run.folder, "handovers")
        )
        >= 4
    )
    # The app is not warned of a shutdown, so it loses what is sent until it has heard and rerouted.
    # That takes a round trip to the controller. No outage may be much longer.
    answered_s = [float(row["time_s"]) for row in table(run.folder, "pings") if row["rtt_ms"]]
    assert np.diff([0, *answered_s, 10]).max() < 1
    assert len(answered_s) > 150
    assert run.summary["ping"]["duplicates"] == 0


def test_discovery_follows_cuts_failures_and_handovers(tmp_path):
    (tmp_path / "watcher.py").write_text(WATCHER)

    def seen():
        return json.loads((tmp_path / "watcher.json").read_text())

    apps, out = [EXAMPLE, tmp_path / "watcher.py"], tmp_path / "run"
    with miniorbit.network(small(), apps, out=out, observe_links=True, **OPTIONS) as net:
        paris = net["paris"].IP()
        assert (seen()["switches"], len(seen()["links"]), seen()["hosts"][paris]) == (18, 60, 1)
        net.cut(7, 8)
        wait_for(lambda: len(seen()["links"]) == 58, "the cut", 2, net)
        assert [7, 8] not in seen()["links"]
        net.restore(7, 8)
        wait_for(lambda: len(seen()["links"]) == 60, "the mended link", 2, net)

        net["sat1"].stop()
        wait_for(
            lambda: seen()["switches"] == 17 and len(seen()["links"]) == 54, "the failure", 2, net
        )
        wait_for(
            lambda: seen()["hosts"][paris] == net.serving("paris") != 1, "the handover", 2, net
        )
        net.sleep(0.5)
        assert len(ping(net, "paris", "tokyo")) == 3
        net["sat1"].start([])
        wait_for(
            lambda: seen()["switches"] == 18 and len(seen()["links"]) == 60, "its return", 5, net
        )
