"""The shaper's C files: the order of their calls, and a real run under sanitizers."""

import re
import subprocess

import pytest
from bench import OPTIONS
from dishes import dish
from sanitized import SOURCES, objects, program

import miniorbit
from miniorbit.topology.engine import process


def symbols(file, flag):
    lines = subprocess.check_output(["nm", "--extern-only", flag, file], text=True).splitlines()
    return {line.split()[-1] for line in lines}


@pytest.mark.slow
def test_each_file_uses_only_those_that_the_header_lists_before_it():
    headings = re.findall(
        r"^/\* ([\w. ]+\.c)[: ]", (SOURCES / "engine.h").read_text(), re.MULTILINE
    )
    order = re.findall(r"(\w+)\.c", " ".join(headings))
    assert sorted(order) == sorted(objects())
    for place, stem in enumerate(order):
        for later in order[place + 1 :]:
            used = symbols(objects()[stem], "--undefined-only")
            assert not used & symbols(objects()[later], "--defined-only"), (stem, later)


@pytest.mark.slow
@pytest.mark.emulator
@pytest.mark.parametrize("trunk", ["auto", "afxdp"])
def test_a_run_with_every_kind_of_traffic_trips_no_sanitizer(tmp_path, monkeypatch, trunk):
    monkeypatch.setattr(process, "engine_library", lambda: program("whole"))
    monkeypatch.setattr(process, "LAUNCH", "import os, sys; os.execv(sys.argv[1], sys.argv[1:])")
    settings = dish(
        4,
        {"model": "starlink", "reconfiguration_s": 1, "buffer_packets": 30, "downlink_mbps": 5},
        flows=[{"protocol": "tcp"}, {"protocol": "udp", "rate_mbps": 3}],
        link_changes=[{"host": "near", "at_s": 1, "duration_s": 1, "rate_mbps": 2, "loss": 0.05}],
        motion={"orbit_speed": 100},
        ground={"handover_overlap_s": 0.5},
    )
    run = miniorbit.emulate(settings, "spf", out=tmp_path, **OPTIONS | {"trunk": trunk})
    assert not re.search("Sanitizer|runtime error", (tmp_path / "logs/link-engine.log").read_text())
    assert run.summary["complete"]
    assert min(run.tables["flows"]["received_mbps"]) > 0
