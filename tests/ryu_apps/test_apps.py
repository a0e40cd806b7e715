"""Other people's apps and controllers."""

import socket
import subprocess

import pytest
from bench import FLAGS, OPTIONS, still_route, wait_for
from support import command, scenario, sites

import miniorbit

pytestmark = pytest.mark.emulator
CHAIN = scenario(  # a ring with one link failed has no loop
    duration_s=2,
    constellation={"planes": 1, "satellites_per_plane": 10, "altitude_km": 2000},
    motion={"orbit_speed": 0},
    ground={"sites": sites(near=(0, 0), far=(72, 11))},
    traffic={"pings": [{"source": "near", "destination": "far", "interval_s": 0.2}]},
    failures=[{"link": [5, 6]}],
)
HEAD = """\
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
"""


def test_ryus_own_simple_switch_carries_a_ping_on_os_ken(tmp_path, simple_switch):
    summary = miniorbit.emulate(CHAIN, simple_switch, out=tmp_path, **OPTIONS).summary
    assert (summary["ping"]["sent"], summary["ping"]["lost"]) == (10, 0)
    assert summary["ping"]["duplicates"] == 0
    assert "packet in" in (tmp_path / "logs/controller0.log").read_text()


def test_a_controller_on_loopback_gets_all_switches(tmp_path, ryu):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    words = [
        "--ofp-listen-host=127.0.0.1",
        f"--ofp-tcp-listen-port={port}",
        "ryu.app.simple_switch_13",
    ]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([ryu / "bin/ryu-manager", *words]) as controller:
        try:
            wait_for(listening, "Ryu")
            run = miniorbit.emulate(CHAIN, out=tmp_path, controller=f"127.0.0.1:{port}", **OPTIONS)
        finally:
            controller.kill()
    assert (run.summary["ping"]["sent"], run.summary["ping"]["lost"]) == (10, 0)
    assert not list(tmp_path.glob("logs/controller*"))


def test_an_app_beside_idlb_hears_of_ports_and_sees_the_future(tmp_path):
    (tmp_path / "watcher.py").write_text(
        HEAD
        + """from miniorbit.ryu_apps import constellation
class Watcher(app_manager.RyuApp):
    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def on_port(self, event):
        if constellation.now() > 0.9 and event.msg.datapath.id == 9:
            now, later = constellation.state(), constellation.state(10)
            moved = sum((later.positions_km[0] - now.positions_km[0]) ** 2) ** 0.5
            self.logger.info("port %d state %d moved %.0f", event.msg.desc.port_no,
                             event.msg.desc.state, round(moved, -2))
"""
    )
    settings = still_route(2, pings=[{}], failures=[{"at_s": 1, "link": [8, 9]}])
    run = miniorbit.emulate(
        settings, ["idlb", tmp_path / "watcher.py"], out=tmp_path / "run", **OPTIONS
    )
    logs = "".join(log.read_text() for log in run.folder.glob("logs/controller*.log"))
    assert run.summary["app"] == "idlb+watcher"
    assert run.summary["ping"]["lost"] == 0
    assert "port 1 state 1 moved 700" in logs  # 100 s of orbit at 7.1 km/s


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ("1 / 0", 2),
        (
            "class Broken(app_manager.RyuApp):\n"
            "    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)\n"
            "    def on_switch(self, event):\n"
            "        1 / 0",
            1,
        ),
    ],
)
def test_a_broken_app_stops_the_run_with_its_traceback(tmp_path, body, status):
    (tmp_path / "broken.py").write_text(HEAD + body)
    (tmp_path / "chain.toml").write_text(CHAIN.to_toml())
    ended = command("emulate", "chain.toml", "--app=broken.py", "--out=run", *FLAGS, cwd=tmp_path)
    assert ended.returncode == status
    assert 'broken.py", line' in ended.stderr
    assert "ZeroDivisionError" in ended.stderr
    assert (tmp_path / "run").exists() == (status == 1)
