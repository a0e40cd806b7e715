"""Mininet's prompt through a real terminal, and packet capture."""

import os
import re
import subprocess
import time

import pexpect
import pytest
from bench import FLAGS, OPTIONS, polar_route, still_route, summary_in
from support import COMMAND, table

import miniorbit

pytestmark = pytest.mark.emulator


def test_a_session_at_the_prompt(tmp_path):
    (tmp_path / "route.toml").write_text(polar_route(5).to_toml())
    words = [*COMMAND[1:], "emulate", "route.toml", "--cli", "--out=run", *FLAGS]
    home = {**os.environ, "HOME": str(tmp_path)}
    terminal = pexpect.spawn(
        COMMAND[0], words, cwd=tmp_path, env=home, encoding="utf-8", timeout=60
    )

    def say(line):
        terminal.sendline(line)
        terminal.expect_exact("miniorbit> ")
        return terminal.before.partition("\n")[2]

    with terminal:
        terminal.expect_exact("miniorbit> ")
        paused_s = float(re.search(r"paused at ([\d.]+)", say("pause"))[1])
        assert "2 received" in say("oslo ping -c2 -i0.2 fairbanks")
        path = re.findall(r"sat\d+", say("path oslo fairbanks"))
        assert "write_metadata" in say(f"sh ovs-ofctl -O OpenFlow13 dump-flows {path[1]}")
        say(f"cut {path[1]} {path[2]}")
        time.sleep(0.3)
        detour = " ".join(re.findall(r"sat\d+", say("path oslo fairbanks")))
        assert detour.startswith(path[0])
        assert f"{path[1]} {path[2]} " not in detour
        say(f"restore {path[1]} {path[2]}")
        assert "no link between" in say("cut sat0 sat40")
        assert "did you mean 'oslo'" in say("path olso fairbanks")
        assert 1 < float(re.search(r"Results: \['([\d.]+)", say("iperf oslo fairbanks"))[1]) < 10
        assert say("dpctl dump-flows").count("CONTROLLER") == (1 + 4) * 72  # ARP, and 4 tables
        resumed_s = float(re.search(r"resumed at ([\d.]+)", say("resume"))[1])
        assert "15 received" in say("oslo ping -c15 -i0.2 fairbanks")
        terminal.sendline("exit")
        terminal.expect(pexpect.EOF)
    assert terminal.exitstatus == 0
    assert summary_in(tmp_path / "run")["complete"]
    handovers_s = [float(row["time_s"]) for row in table(tmp_path / "run", "handovers")]
    assert not [at for at in handovers_s if paused_s + 0.1 < at < resumed_s - 0.1]
    assert max(handovers_s) > resumed_s


@pytest.mark.slow
def test_tcpdump_reads_the_captures(tmp_path):
    scenario = still_route(2, pings=[{"interval_s": 0.2}])
    trial = miniorbit.simulate(scenario, "spf", out=tmp_path / "trial")
    path = trial.tables["paths"]["path"][0].split()
    links = [f"{path[1]}-{path[2]}", f"{path[0]}-ground", "fairbanks"]
    run = miniorbit.emulate(scenario, "spf", out=tmp_path / "run", capture=links, **OPTIONS)
    for link in links:
        with (run.folder / f"captures/{link}.pcap").open("rb") as capture:
            text = subprocess.check_output(["tcpdump", "-enr", "-"], stdin=capture, text=True)
        assert text.count("10.0.0.1 > 10.0.0.2: ICMP echo request") == 10
        assert text.count("ICMP echo reply") == 10
        assert ("length 102: vlan" if link == links[0] else "length 98:") in text
