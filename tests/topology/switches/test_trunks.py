"""The two trunks of the userspace back end, and the hosts' offloads. One body serves both."""

import hashlib
import random
import subprocess
import sys

import numpy as np
import pytest
from bench import BACKEND, SLOWDOWN, checked, rtts_against_geometry, still_route

import miniorbit
from miniorbit.errors import InputError
from miniorbit.world import World

pytestmark = [
    pytest.mark.emulator,
    pytest.mark.skipif(BACKEND == "kernel", reason="only the userspace back end has a choice"),
]
TRUNKS = ["vhost-user", "afxdp"]
RECEIVE = """
import hashlib, socket
server = socket.create_server(("", 7000)); print(flush=True)
print(hashlib.sha256(server.accept()[0].makefile("rb").read()).hexdigest())
"""
SEND = """
import random, socket, sys
with socket.create_connection((sys.argv[1], 7000)) as peer:
    peer.sendall(random.Random(1).randbytes(3_000_001))
"""


@pytest.mark.parametrize("trunk", TRUNKS)
def test_round_trips_follow_the_geometry(trunk, tmp_path):
    route = still_route(3, pings=[{"interval_s": 0.05}])
    run = checked(miniorbit.emulate(route, "spf", out=tmp_path, trunk=trunk, slowdown=SLOWDOWN))
    assert (run.summary["backend"], run.summary["trunk"]) == ("userspace", trunk)
    measured, expected = rtts_against_geometry(run.folder, World(run.scenario))
    assert len(measured) > 40
    assert np.median(abs(measured - expected)) < 0.01 * expected.mean() + 0.5


@pytest.mark.parametrize("trunk", TRUNKS)
def test_tcp_arrives_intact_although_it_is_cut_up_lost_and_joined(trunk, tmp_path):
    links = {"isl_mbps": 100, "uplink_mbps": 200, "downlink_mbps": 200, "buffer_packets": 40}
    route, out = still_route(30, pings=[{"interval_s": 1}], links=links), tmp_path / "run"
    with miniorbit.network(route, "spf", out=out, trunk=trunk, slowdown=SLOWDOWN) as net:
        near, far = net["oslo"], net["fairbanks"]
        receiver = far.popen([sys.executable, "-c", RECEIVE], stdout=subprocess.PIPE, text=True)
        receiver.stdout.readline()
        assert near.popen([sys.executable, "-c", SEND, far.IP()]).wait(60) == 0
        digest = receiver.communicate(timeout=60)[0].strip()
        packets = [
            int(host.cmd(f"cat /sys/class/net/{host.defaultIntf()}/statistics/{way}_packets"))
            for host, way in ((near, "tx"), (far, "rx"))
        ]
    assert digest == hashlib.sha256(random.Random(1).randbytes(3_000_001)).hexdigest()
    summary = miniorbit.load_run(out).summary
    assert summary["drops"]["isl_buffer"] > 0
    assert summary["packets_sent"] > 3_000_001 / 1500  # the links saw frames of the usual size
    assert max(packets) < 3_000_001 / 1500  # but the hosts handled fewer and larger ones


def test_capturing_a_link_picks_the_trunk_that_tcpdump_can_hear(tmp_path):
    route, options = still_route(1, pings=[{}]), {"backend": "userspace", "capture": ["0-1"]}
    summary = miniorbit.emulate(route, "spf", out=tmp_path / "run", **options).summary
    assert summary["trunk"] == "afxdp"
    assert "a link is captured" in summary["backend_reason"]
    with pytest.raises(InputError, match="--capture of a link needs --trunk afxdp"):
        miniorbit.emulate(route, "spf", out=tmp_path / "other", trunk="vhost-user", **options)
