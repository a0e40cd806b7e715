"""Ryu's own apps, unchanged. They run under Ryu 4.34 without a flag."""

import json
import socket
import subprocess

import pytest
from bench import OPTIONS, emulate_case, ping, small, summary_in, wait_for

import miniorbit

pytestmark = [pytest.mark.emulator, pytest.mark.usefixtures("ryu")]


def curl(url, *words):
    assert url.startswith("http://127.0.0.1:")
    return subprocess.check_output(["curl", "-fsS", "--noproxy", "*", *words, url], text=True)


def test_an_app_may_build_on_one_of_ryus(tmp_path):
    ended = emulate_case(tmp_path, "--app=needs_ryu_app.py", "--duration=0.5")
    assert ended.returncode == 0, ended.stderr
    assert "Mine: packet in" in ended.log
    assert summary_in(tmp_path / "run")["controller_runtime"] == "ryu"


def test_a_rest_route_answers_at_the_prompt_and_its_address_is_printed(tmp_path):
    ended = emulate_case(tmp_path, "--cli", "--app=rest_hello.py", typed="rest_hello.cmds")
    assert "hello\n" in ended.stdout
    assert "REST interface of controller 0: http://127.0.0.1:" in ended.stderr


def test_curl_adds_a_flow_and_lists_the_links_from_outside(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(miniorbit.InputError, match=f"port {port} is not free"):
            miniorbit.emulate(small(), "ryu.app.ofctl_rest", out=tmp_path, wsapi_port=port)
    apps = ["ryu.app.ofctl_rest", "ryu.app.rest_topology"]
    options = {"observe_links": True, "wsapi_port": port, **OPTIONS}
    with miniorbit.network(small(), apps, out=tmp_path, **options) as net:
        (url,) = net.rest_urls
        assert url == f"http://127.0.0.1:{port}/"
        flow = {"dpid": 4, "priority": 77, "match": {"in_port": 1}}
        actions = [{"type": "OUTPUT", "port": 2}]  # these apps agree on OpenFlow 1.4
        flow["instructions"] = [{"type": "APPLY_ACTIONS", "actions": actions}]
        curl(f"{url}stats/flowentry/add", "-d", json.dumps(flow))
        added = "priority=77,in_port=1 actions=output:2"
        wait_for(lambda: added in net["sat3"].dpctl("dump-flows --no-names"), "the flow", 2, net)
        links = json.loads(curl(f"{url}v1.0/topology/links"))
        wired = {(link.intf1.name, link.intf2.name) for link in net.links[:30]}
        assert {(link["src"]["name"], link["dst"]["name"]) for link in links} == {
            ends for near, far in wired for ends in ((near, far), (far, near))
        }
        with pytest.raises(subprocess.CalledProcessError):  # a bad request does not end the run
            curl(f"{url}stats/flowentry/add", "-d", "nonsense")
        listening = subprocess.check_output(["ss", "-Hltn", f"sport = :{port}"], text=True)
        assert [line.split()[3] for line in listening.splitlines()] == [f"127.0.0.1:{port}"]


def test_spanning_tree_carries_a_ping(tmp_path):
    """Its ports listen and learn for 30 s before they forward.

    For 35 s more, the root announces a topology change and the app keeps deleting its rules. A
    packet then visits the controller at each of its 14 hops, so a round trip takes up to 2.8 s.
    """
    still = small(**{"motion.orbit_speed": 0})
    with miniorbit.network(still, "ryu.app.simple_switch_stp_13", out=tmp_path, **OPTIONS) as net:
        wait_for(lambda: ping(net, "paris", "tokyo", 1, wait_s=4), "the spanning tree", 120, net)
        assert len(ping(net, "paris", "tokyo", wait_s=4)) == 3
    assert miniorbit.load_run(tmp_path).summary["broadcast_storm"] is None
