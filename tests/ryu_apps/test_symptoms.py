"""When an app or a controller goes wrong, the message names the true cause."""

import re
import subprocess
import sys
from contextlib import contextmanager

import pytest
from bench import CASES, emulate_case, summary_in, wait_for

pytestmark = pytest.mark.emulator


@contextmanager
def controller(script, port):
    listeners = ["ss", "-Hltn", f"sport = :{port}"]  # to connect would count as a switch
    with subprocess.Popen([sys.executable, CASES / script]) as process:
        try:
            wait_for(lambda: subprocess.check_output(listeners), "the controller to listen")
            yield
        finally:
            process.kill()


def test_a_deaf_controller_is_an_error(tmp_path):
    with controller("deaf_controller.py", 16655):
        ended = emulate_case(tmp_path, "--controller=127.0.0.1:16655")
    assert ended.returncode == 2
    assert "no OpenFlow handshake" in ended.stderr


@pytest.mark.slow
def test_a_controllers_end_is_reported_with_its_time(tmp_path):
    with controller("dying_controller.py", 16656):
        ended = emulate_case(tmp_path, "--controller=127.0.0.1:16656", "--duration=4")
    said = re.search(r"closed its connections to 18 switches, beginning at (\S+) s", ended.stderr)
    assert float(said[1]) < 3


@pytest.mark.slow
def test_unanswered_arp_is_named(tmp_path):
    ended = emulate_case(tmp_path, "--app=watch_ports.py", "--duration=1")
    assert "ARP went unanswered for paris" in ended.stderr
    assert "no traffic" not in ended.stderr
    assert summary_in(tmp_path / "run")["broadcast_storm"] is None


@pytest.mark.slow
def test_a_broadcast_storm_is_named(tmp_path):
    ended = emulate_case(tmp_path, "--app=flood.py", "--duration=3")
    assert "a broadcast storm" in ended.stderr
    assert "--slowdown" not in ended.stderr
    fidelity = summary_in(tmp_path / "run")["fidelity"]
    assert fidelity["verdict"] == "fell behind"
    assert fidelity["storm_ended_the_waiting"] == fidelity["clock_waits"]
