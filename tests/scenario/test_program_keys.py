"""The keys of `[[traffic.programs]]`, and what the simulator makes of them."""

import pytest
from support import scenario, sites

import miniorbit
from miniorbit.scenario._programs import listing
from miniorbit.topology.traffic._programs import check_programs


def with_program(**keys):
    program = {"host": "a", "command": "true", **keys}
    return scenario(
        duration_s=1, ground={"sites": sites(a=(0, 0))}, traffic={"programs": [program]}
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"host": "b"}, "host: no site or gateway 'b'"),
        ({"command": " "}, "command: is empty"),
        ({"command": []}, "command: is empty"),
        ({"command": "echo 'a"}, "command: cannot be split into words"),
        ({"command": ["sleep", 1]}, "command: must be text"),
        ({"command": ["ls"], "shell": True}, "command: must be one line of text"),
        ({"files": ["/no/such/file"]}, "files.0: /no/such/file: No such file"),
        ({"files": [__file__] * 2}, "files.1: .* a name of its own"),
        ({"server": True, "ends_run": True}, "ends_run: is not for a server"),
        ({"command": "no-such-program"}, "command: there is no program 'no-such-program'"),
        ({"command": "./client"}, "command: .* list it in files"),
    ],
)
def test_a_bad_program_is_refused_with_its_key(keys, message):
    with pytest.raises(miniorbit.InputError, match=f"traffic.programs.0.{message}"):
        check_programs(with_program(**keys))


def test_a_pipe_without_a_shell_gets_a_warning():
    with pytest.warns(miniorbit.InputWarning, match="without shell = true"):
        check_programs(with_program(command="ls | wc"))


def test_a_command_cannot_hide_a_part_of_itself_in_the_list():
    programs = with_program(command="date\r\x1b[2K\necho hello", shell=True).traffic.programs
    assert listing(programs).splitlines()[1:] == [r"  on a at 0 s: date\r\x1b[2K\necho hello"]


def test_the_simulator_says_that_it_leaves_programs_out_and_keeps_their_files(tmp_path):
    (tmp_path / "site/news").mkdir(parents=True)
    (tmp_path / "site/news/today.html").write_text("rain")
    program = '[[traffic.programs]]\nhost = "berlin"\ncommand = "ls"\nfiles = ["site"]'
    (tmp_path / "my.toml").write_text(f'duration_s = 1\n[ground]\nsites = ["Berlin"]\n{program}')
    with pytest.warns(miniorbit.InputWarning, match="simulator runs no programs"):
        run = miniorbit.simulate(tmp_path / "my.toml", "spf", out=tmp_path / "run")
    assert (run.tables["programs"]["outcome"], run.summary["programs"]["left_out"]) == (
        ["left out"],
        1,
    )
    assert run.scenario.traffic.programs[0].files == [str(run.folder / "inputs/programs/0/site")]
    assert (run.folder / "inputs/programs/0/site/news/today.html").read_text() == "rain"
