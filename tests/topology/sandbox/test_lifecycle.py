"""However a run ends, it leaves nothing behind."""

import os
import re
import signal
import socket
from contextlib import suppress
from pathlib import Path

import pytest
from bench import FLAGS, background_run, polar_route, summary_in, wait_for
from support import COMMAND, command, table

from miniorbit import load_scenario

pytestmark = pytest.mark.emulator
KINDS, HELD = ("net", "pid", "mnt"), []


def pinging(duration_s):
    return polar_route(duration_s, pings=[{"interval_s": 0.05}], motion={"orbit_speed": 1})


def pings_sent(folder):
    return sum(log.read_text().count("sent") for log in folder.glob("logs/ping0.log"))


def namespaces(pid):
    try:
        return {str(Path(f"/proc/{pid}/ns/{kind}").readlink()) for kind in KINDS}
    except OSError:
        return set()


def namespaces_of_run(process):
    pids = [process.running["pid"], *(host["pid"] for host in process.running["hosts"].values())]
    for pid in pids:  # held open, or another run could be given the same numbers
        HELD.extend(os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY) for kind in KINDS)
    private = set().union(*map(namespaces, pids))
    assert len(private) >= 5
    assert private.isdisjoint(namespaces("self"))
    return private


def survivors(private):
    return [p.name for p in Path("/proc").glob("[0-9]*") if private & namespaces(p.name)]


def programs_in(cgroup):
    names = []
    for pid in (cgroup / "cgroup.procs").read_text().split():
        with suppress(OSError):
            names.append(Path(f"/proc/{pid}/comm").read_text().strip())
    return names


@pytest.mark.slow
def test_two_runs_go_at_once_and_leave_nothing(tmp_path):
    interfaces = socket.if_nameindex()
    with background_run(tmp_path / "a", pinging(600)) as first:
        private = namespaces_of_run(first)
        with background_run(tmp_path / "b", pinging(3)) as second:
            private |= namespaces_of_run(second)
            assert socket.if_nameindex() == interfaces
            assert second.wait() == 0
        assert first.poll() is None
        os.killpg(first.pid, signal.SIGINT)
        first.communicate()
    assert survivors(private) == []
    ended = summary_in(tmp_path / "b")
    assert (ended["complete"], ended["ping"]["sent"], ended["ping"]["lost"]) == (True, 60, 0)
    answered = [bool(row["rtt_ms"]) for row in table(tmp_path / "a", "pings")]
    assert len(answered) > 60
    assert all(answered[:-10]), "only those under way at the end may be missing"


def test_kill_9_leaves_nothing_and_the_folder_says_incomplete(tmp_path):
    on_board = {
        "constellation.onboard_hosts": [7],
        "constellation.onboard_cpu_share": 0.5,
        "traffic.programs": [{"host": "onboard7", "command": "setsid --wait sleep 600"}],
    }
    with background_run(tmp_path / "run", load_scenario(pinging(60), on_board)) as process:
        private = namespaces_of_run(process)
        cgroup = Path(process.running["hosts"]["onboard7"]["cgroup"])
        wait_for(lambda: "sleep" in programs_in(cgroup), "the program on board")
        assert len(survivors(private)) > 10
        process.kill()
        wait_for(lambda: not survivors(private), "the kernel to remove the run")
        wait_for(lambda: not cgroup.parent.exists(), "the run's cgroups to be removed")
    assert summary_in(tmp_path / "run")["complete"] is False
    assert command("exec", tmp_path / "run", "true").returncode == 2


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGHUP], ids=["Ctrl-C", "SIGHUP"])
def test_a_signal_keeps_the_results_so_far(tmp_path, ending):
    with background_run(tmp_path / "run", pinging(60)) as process:
        private = namespaces_of_run(process)
        wait_for(lambda: pings_sent(tmp_path / "run") > 30, "1.5 s of pings")
        os.killpg(process.pid, ending)
        _, errors = process.communicate()
    summary = summary_in(tmp_path / "run")
    assert (process.returncode, summary["complete"]) == (1, False)
    assert "Traceback" not in errors
    assert 1 < summary["duration_s"] < 30
    assert summary["packets_delivered"] > 10
    assert len(table(tmp_path / "run", "pings")) > 5
    assert survivors(private) == []


def test_closing_the_terminal_keeps_the_results_so_far(tmp_path):
    (tmp_path / "run.toml").write_text(pinging(60).to_toml())
    words = ["emulate", str(tmp_path / "run.toml"), "--out", str(tmp_path / "run"), *FLAGS]
    pexpect = pytest.importorskip("pexpect")
    terminal = pexpect.spawn(COMMAND[0], [*COMMAND[1:], *words], timeout=120)
    terminal.expect(r"pace \d.* s left")
    wait_for(lambda: pings_sent(tmp_path / "run") > 30, "1.5 s of pings")
    terminal.ptyproc.fileobj.close()
    assert terminal.wait() == 1
    summary = summary_in(tmp_path / "run")
    assert (summary["error"], summary["packets_delivered"] > 10) == ("interrupted", True)
    assert len(table(tmp_path / "run", "pings")) > 5


def test_a_switch_shows_the_controllers_rules_with_rising_counters(tmp_path):
    folder = tmp_path / "run"

    def packets():
        dump = command("exec", folder, "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", switch).stdout
        return sum(map(int, re.findall(r"table=1, n_packets=(\d+).*dl_dst=02:", dump)))

    with background_run(folder, pinging(3600)):  # it must outlast the commands on any machine
        switch = "sat" + wait_for((folder / "logs/paths.log").read_text, "a packet").split()[4]
        first = wait_for(packets, "a counted packet")
        assert wait_for(lambda: packets() > first, "the counters to rise")
        ping = command("exec", folder, "oslo", "ping", "-c1", "-W20", "fairbanks")
        assert "1 received" in ping.stdout
