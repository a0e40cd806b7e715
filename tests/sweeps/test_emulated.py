"""Sweeps on real switches: the emulator's flags, the verdict, and Dask."""

import json

import pytest
from bench import still_route
from distributed import LocalCluster
from support import command, table

import miniorbit
from miniorbit.results.folder import write_files
from miniorbit.sweeps._emulation import option_files, options_in

ROUTE = still_route(1.5, [{"protocol": "udp", "rate_mbps": 1}], [{}])
# With seed 2 this policy takes a second for its first path, which a steady clock cannot hide.
MOODY = """
import time
from miniorbit.routing.simple_policies.spf import Spf
class Moody(Spf):
    def choose_path(self, *arguments):
        until = time.process_time() + (self.knowledge.seed == 2 and not vars(self).get("began"))
        self.began = True
        while time.process_time() < until: pass
        return super().choose_path(*arguments)
"""


def sweep(folder, *words):
    (folder / "route.toml").write_text(ROUTE.to_toml())
    (folder / "moody.py").write_text(MOODY)
    return command("sweep", "route.toml", "--engine=emulate", "--out=out", *words, cwd=folder)


def test_the_simulator_refuses_the_emulators_flags(tmp_path):
    ended = command("sweep", "demo", "--clock=steady", "--out", tmp_path / "out")
    assert (ended.returncode, "--clock is for --engine emulate" in ended.stderr) == (2, True)


def test_follow_hosts_reaches_a_sweeps_workers_and_not_the_simulator(tmp_path):
    write_files(tmp_path, option_files("emulate", {"follow_hosts": True}))
    assert options_in(tmp_path) == {"follow_hosts": True}
    for call in (miniorbit.sweep, miniorbit.compare):
        with pytest.raises(miniorbit.InputError, match="--follow-hosts is for --engine emulate"):
            call("demo", ["spf"], engine="simulate", out=tmp_path / "out", follow_hosts=True)


@pytest.mark.slow
@pytest.mark.emulator
def test_a_run_that_fell_behind_is_marked_and_left_out_of_the_means(tmp_path):
    words = "--apps=moody.py", "--seeds=2", "--set=seed=1"
    ended = sweep(tmp_path, *words, "--clock=steady", "--one-controller")
    rows = table(tmp_path / "out", "sweep")
    assert (ended.returncode, rows[1]["verdict"]) == (0, "fell behind")
    assert {(row["clock"], row["pace"]) for row in rows} == {("steady", "1.0")}
    assert (
        json.loads((tmp_path / "out" / rows[0]["folder"] / "summary.json").read_text())[
            "controllers"
        ]
        == 1
    )
    kept = [row for row in rows if row["verdict"] == "kept up"]  # a busy machine may fail both
    warning = f"{2 - len(kept)} of 2 runs failed their verdict, and are left out of the means"
    assert warning in ended.stderr
    assert warning in (tmp_path / "out/report.html").read_text()
    shown = next(line.split() for line in ended.stdout.splitlines() if line.startswith("moody"))
    assert shown[1] == str(len(kept))
    assert all(shown[-2] == f"{float(row['latency_ms_mean']):.1f}" for row in kept)

    other = sweep(tmp_path, *words)
    assert (other.returncode, "another scenario, app or options" in other.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.emulator
def test_dask_workers_emulate_with_the_sweeps_flags(tmp_path):
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        words = "--apps=spf", "--seeds=2", "--slowdown=1.5", "--clock=waiting"
        ended = sweep(tmp_path, *words, "--scheduler", cluster.scheduler_address)
    assert ended.returncode == 0, ended.stderr
    for row in table(tmp_path / "out", "sweep"):
        assert (row["verdict"], row["clock"], row["slowdown"]) == ("kept up", "waiting", "1.5")
        assert (row["ping_sent"], row["ping_lost"], row["iperf_udp_lost"]) == ("15", "0", "0")
        assert float(row["iperf_udp_mbps"]) == pytest.approx(1, rel=0.1)
