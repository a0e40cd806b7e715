"""A scenario's programs run on their hosts, are recorded, and leave nothing behind."""

import sys
from contextlib import suppress
from pathlib import Path

import pytest
from bench import OPTIONS
from dishes import dish

import miniorbit

pytestmark = pytest.mark.emulator
SERVER = """import http.server, socketserver
socketserver.TCPServer(("", 80), http.server.SimpleHTTPRequestHandler).serve_forever()
"""
CLIENT = f"""#!{sys.executable} -IS
import sys, time, urllib.request
while True:
    try:
        page = urllib.request.urlopen(sys.argv[1]).read()
        break
    except OSError:  # the server is still starting
        time.sleep(0.1)
open("got.txt", "wb").write(page)
print(page.decode())
"""
AWAITED = {"host": "dish", "ends_run": True, "duration_s": 200}


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    for name, text in {
        "server.py": SERVER,
        "client": CLIENT,
        "a.txt": "one",
        "b.txt": "two",
    }.items():
        (folder / name).write_text(text)
    return folder


def with_programs(programs):
    return miniorbit.load_scenario(dish(1, {}, interval_s=0), {"traffic.programs": programs})


def download(own):
    files = [str(own / name) for name in ("server.py", "a.txt", "b.txt")]
    return [
        {
            "host": "pop",
            "command": [sys.executable, "-IS", "server.py"],
            "files": files,
            "server": True,
        },
        AWAITED
        | {"command": "./client http://pop/a.txt", "files": [str(own / "client")], "start_s": 0.5},
    ]


def output(run, number, stream="stdout"):
    return (run.folder / run.tables["programs"][stream][number]).read_text()


@pytest.fixture(scope="module")
def first(own, tmp_path_factory):
    endless = f"trap '' INT TERM; setsid tail -f {own}/a.txt & tail -f {own}/b.txt"
    others = [
        AWAITED | {"command": "echo '$HOME > x' pop"},
        AWAITED | {"command": "echo oh no >&2; exit 3", "shell": True},
        AWAITED | {"command": "no-such-program", "shell": True},
        AWAITED | {"command": "sleep 1000", "duration_s": 0.3},
        {"host": "near", "command": endless, "shell": True},
        {"host": "dish", "command": "true", "start_s": 500},
    ]
    hosts_before = Path("/etc/hosts").read_bytes()
    out = tmp_path_factory.mktemp("first")
    run = miniorbit.emulate(with_programs(download(own) + others), "spf", out=out, **OPTIONS)
    assert Path("/etc/hosts").read_bytes() == hosts_before
    return run


def test_a_client_finds_its_server_by_name_and_keeps_what_it_writes(first):
    assert output(first, 1) == "one\n"
    assert [file.name for file in (first.folder / "programs/1").iterdir()] == ["got.txt"]
    assert "GET /a.txt" in output(first, 0, "stderr")
    assert first.tables["programs"]["start_s"][1] >= 0.5
    assert (
        first.summary["fidelity"]["tcp_waits_ms"]["max"] is not None
        or first.summary["clock"] == "steady"
    )


def test_there_is_no_shell_unless_one_is_asked_for(first):
    assert (output(first, 2), output(first, 3, "stderr")) == ("$HOME > x pop\n", "oh no\n")


def test_each_ending_is_reported_and_nothing_is_left_running(first, own):
    table = first.tables["programs"]
    assert table["outcome"] == [
        *("stopped", "succeeded", "succeeded", "failed"),
        *("missing", "stopped", "unfinished", "not started"),
    ]
    assert table["exit_status"][1:5] == [0, 0, 3, 127]
    assert first.summary["complete"]
    assert first.summary["programs"]["failed"] == 4
    assert (
        "program 3 on dish (echo oh no >&2; exit 3) ended with status 3"
        in first.summary["programs"]["problems"][0]
    )
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            assert f"{own}/".encode() not in file.read_bytes()


@pytest.mark.slow
def test_a_sweep_runs_the_programs_and_its_runs_repeat_without_the_users_files(own, tmp_path):
    swept = miniorbit.sweep(
        with_programs(download(own)),
        ["spf"],
        out=tmp_path / "sweep",
        vary={"traffic.programs.1.command": ["./client http://pop/b.txt"]},
        engine="emulate",
        **OPTIONS,
    )
    assert [output(run, 1) for run in swept.runs] == ["two\n"]
    assert [row["programs_failed"] for row in swept.rows] == [0]
    (own / "b.txt").write_text("changed")
    with pytest.warns(miniorbit.InputWarning, match=r"(?s)as root.*\./client http://pop/b\.txt"):
        again = miniorbit.repeat(swept.runs[0].folder, out=tmp_path / "again")
    assert output(again, 1) == "two\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")
def test_the_folder_of_a_single_command_repeats(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("tools").mkdir()
    Path("tools/show.sh").write_text("getent ahostsv4 pop | head -1; echo $1; exit 4")
    settings = miniorbit.load_scenario(with_programs([]), {"duration_s": 200})
    status = miniorbit.run_program(
        settings, ["dish", "sh", "tools/show.sh", "pop"], "spf", out="run", **OPTIONS
    )
    run, printed = miniorbit.load_run("run"), capfd.readouterr().out
    address = run.tables["terminals"]["ip"][run.tables["terminals"]["name"].index("pop")]
    assert (status, printed.count(address), output(run, 0)) == (4, 2, printed)
    Path("tools/show.sh").unlink()
    again = miniorbit.repeat("run", out="again")
    assert (output(again, 0), again.tables["programs"]["exit_status"]) == (printed, [4])
    assert again.summary["duration_s"] < 200
