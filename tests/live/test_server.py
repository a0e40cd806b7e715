"""What the live view's server refuses."""

import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import command, scenario
from watching import watched

from miniorbit import InputError
from miniorbit.live.actions import read_action
from miniorbit.live.address import Listener

CUT = {"action": "cut", "satellite": 0, "neighbour": 1}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = scenario("demo", duration_s=3000, traffic={"flows": []})
    with watched(tmp_path_factory.mktemp("server"), "simulate", settings) as run:
        run.until(lambda state: state["time"] > 0)
        yield run


def assert_unchanged(run):
    now_s = run.get()["time"]
    state = run.until(lambda state: state["time"] > now_s)
    assert not {event["kind"] for event in state["events"]} & {"action", "failure"}
    assert not (run.folder / "actions.csv").exists()


def test_a_request_without_the_token_or_from_elsewhere_is_refused_and_changes_nothing(run):
    port = run.host.split(":")[1]
    for foreign in (
        {"prefix": "/"},
        {"prefix": "//"},
        {"prefix": run.prefix[:-2] + "/"},
        {"prefix": "/%C3%A9/"},
        {"prefix": f"/other{run.prefix}"},
        {"Host": f"attacker.example:{port}"},
        {"Host": f"127.0.0.1.attacker.example:{port}"},
        {"Host": f"attacker.example:{port}", "Origin": f"http://attacker.example:{port}"},
        {"Origin": "http://attacker.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ):
        for path, body in (("action", CUT), ("state", None), ("", None), ("satellite/0", None)):
            assert run.request(path, body, **foreign)[0] == 403, (foreign, path)
    assert run.request("action", CUT, **{"Content-Type": "text/plain"})[0] == 415
    assert run.request("state", Host="localhost:9", Origin="http://localhost:9")[0] == 200
    assert_unchanged(run)


def test_only_the_listed_actions_are_taken_and_a_refusal_says_why(run):
    ping = {"action": "ping", "source": 0, "destination": 1}
    for body, reason in (
        ({"action": "sh", "command": "true"}, "does not match any of the expected"),
        (CUT | {"neighbour": 30}, "no link between 0 and 30"),
        (CUT | {"satellite": "0; true"}, "satellite: Input should be a valid integer"),
        (CUT | {"more": 1}, "more: Extra inputs"),
        ({"action": "fail", "satellite": 72}, "there is no satellite 72"),
        (ping | {"destination": 0}, "two different hosts"),
        (ping | {"destination": 100}, "two different hosts"),
        (ping | {"action": "iperf"}, "needs a rate"),
        (ping | {"action": "iperf", "rate_mbps": 1e5}, "at most 500 Mbit/s"),
    ):
        status, answer = run.request("action", body)
        assert (status, reason in answer.decode()) == (400, True), answer
    assert [run.request(path)[0] for path in ("../../etc/passwd", "server.py", "report")] == [
        404
    ] * 3
    assert_unchanged(run)


def test_a_page_that_stalls_or_talks_nonsense_holds_nothing_up(run):
    address = "127.0.0.1", int(run.host.split(":")[1])
    whole = f"GET {run.prefix}plotly.js HTTP/1.1\r\nHost: {run.host}\r\n\r\n".encode()
    stalled = [socket.create_connection(address) for _ in range(6)]
    for connection, text in zip(
        stalled, [whole * 5, whole[:20], b"\0\xff\r\n\r\n"] * 2, strict=True
    ):
        connection.sendall(text)
    assert_unchanged(run)
    for connection in stalled:
        connection.close()
    assert run.get("satellite/3")["ruleCount"] > 10


@given(
    st.binary()
    | st.builds('{{"action": "cut", "satellite": {}}}'.format, st.text()).map(str.encode)
)
def test_any_other_body_is_an_input_error(body):
    with pytest.raises(InputError):
        read_action(body)


def test_it_listens_on_loopback_unless_asked_and_makes_way_for_another_run(run):
    with (other := Listener(None)).socket:
        assert other.socket.getsockname()[0] == "127.0.0.1"
        assert other.origin != f"http://{run.host}"
    with pytest.raises(InputError, match="cannot listen there: Address already in use"):
        Listener(run.host)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--pace 2", "--pace is for the simulator with --live"),
        ("--live --pace 0", "--pace must be from"),
        ("--live-address a:b:c", "expected HOST:PORT"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(tmp_path, flags, reason):
    ended = command("simulate", "demo", *flags.split(), cwd=tmp_path)
    assert (ended.returncode, reason in ended.stderr, list(tmp_path.iterdir())) == (2, True, [])
