"""Which back end, trunk and clock a run gets, and how many cores it counts on."""

import os
import resource
import shutil

import pytest
from bench import still_route, summary_in
from support import command

from miniorbit import InputError
from miniorbit._cores import usable_cores
from miniorbit.topology.options import Options
from miniorbit.topology.sandbox.namespaces import search_path
from miniorbit.topology.switches import choice
from miniorbit.world import World

UDP, TCP = ({"protocol": protocol, "rate_mbps": 1} for protocol in ("udp", "tcp"))


@pytest.fixture
def with_kernel_modules(monkeypatch):
    monkeypatch.setattr(choice, "checks", list)
    monkeypatch.setattr(choice, "kernel_problem", lambda: None)


@pytest.mark.usefixtures("with_kernel_modules")
@pytest.mark.parametrize(
    ("flow", "given", "backend", "clock"),
    [
        (UDP, {}, "userspace", "waiting"),
        (TCP, {}, "kernel", "steady"),
        (UDP, {"controller": "127.0.0.1:6653"}, "kernel", "steady"),
        (UDP, {"clock": "steady"}, "kernel", "steady"),
        (UDP, {"slowdown": 2}, "kernel", "steady"),
        (TCP, {"clock": "waiting"}, "userspace", "waiting"),
        (TCP, {"backend": "userspace"}, "userspace", "waiting"),
        (UDP, {"backend": "userspace", "slowdown": 2}, "userspace", "steady"),
        (UDP, {"backend": "kernel"}, "kernel", "steady"),
    ],
)
def test_auto_takes_a_waiting_clock_where_everything_can_follow_it(flow, given, backend, clock):
    options = Options(**given)
    chosen = choice.choose(World(still_route(1, [flow])), options).backend
    assert (chosen.name, choice._choose_clock(options, chosen)) == (backend, clock)


def test_a_clock_that_cannot_be_had_is_refused():
    with pytest.raises(InputError, match="tc cannot wait"):
        choice._choose_clock(Options(clock="waiting"), choice.KernelBackend)
    with pytest.raises(InputError, match="no clock 'wating'; did you mean 'waiting'"):
        Options(clock="wating")


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "50000 100000"}, 0.5),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "25000 100000"}, 0.25),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/", {"cpu.max": "900000000 100000"}, None),
        (
            "3:cpu,cpuacct:/x",
            {"cpu/cpu.cfs_quota_us": "75000", "cpu/cpu.cfs_period_us": "100000"},
            0.75,
        ),
        (
            "3:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            None,
        ),
    ],
)
def test_a_containers_quota_counts_as_its_cores(tmp_path, membership, files, quota):
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **paths}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == (quota or len(os.sched_getaffinity(0)))


@pytest.mark.emulator
def test_too_low_a_limit_on_open_files_is_refused_with_the_number_needed(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))

    ended = command("emulate", "p1440", "--out", tmp_path / "run", preexec_fn=limit)
    assert (ended.returncode, (tmp_path / "run").exists()) == (2, False)
    assert "1,440 switches need 3,010 open files" in ended.stderr


@pytest.mark.emulator
def test_an_open_vswitch_whose_threads_cannot_sleep_gets_none(tmp_path):
    """The installed daemon stands in for an old one: it only gives another version."""
    real, pretender = shutil.which("ovs-vswitchd", path=search_path()), tmp_path / "ovs-vswitchd"
    version = 'echo "ovs-vswitchd (Open vSwitch) 2.17.9"'
    pretender.write_text(f'#!/bin/sh\n[ "$1" = --version ] && exec {version}\nexec {real} "$@"\n')
    pretender.chmod(0o755)
    (tmp_path / "route.toml").write_text(still_route(1, pings=[{}]).to_toml())
    old = {"env": os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, "cwd": tmp_path}
    said = command("doctor", **old).stdout
    assert "no  vhost-user trunk: in Open vSwitch 2.17 a forwarding thread cannot sleep" in said
    assert "with the packet socket trunk" in said
    assert command("emulate", "route.toml", "--trunk=afxdp", **old).returncode == 2
    ended = command("emulate", "route.toml", "--backend=userspace", "--out=run", **old)
    summary = summary_in(tmp_path / "run")
    assert (ended.returncode, summary["trunk"]) == (0, "packet socket")
    assert (summary["ping"]["sent"], summary["ping"]["lost"]) == (10, 0)
