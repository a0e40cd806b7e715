"""A run folder keeps the files that a policy uses, and says what it cannot keep."""

import shutil

import pytest
from policies import TINY, stops, tiny, write, write_detour

import miniorbit
from miniorbit.apps import App
from miniorbit.results.comparison import caveats
from miniorbit.results.inputs import gather

USES = """
import parts.reader
AT_IMPORT = json.loads((HERE / "zero.json".upper().lower()).read_text())
"""
LATE = "json.loads(HERE.joinpath('deep/er'.title(), str(start)).read_text())"


def kept(files):
    return {name.removeprefix("inputs/app/") for name in files if name.startswith("inputs/app/")}


def test_a_run_repeats_after_the_originals_have_changed(tmp_path, monkeypatch):
    home = tmp_path / "home"
    middle = f"AT_IMPORT + parts.reader.ONE + {LATE} + int(self.parameters['file'].read_text())"
    app = write_detour(home / "mine.py", middle, USES, "parameters = {'file': Path('unused')}")
    write(home / "parts/reader.py", "from .inner import ONE")
    write(home / "parts/inner.py", "ONE = 1")
    for name, text in {"zero.json": "0", "Deep/Er/1": "3", "diary.txt": "", "Deep/2": ""}.items():
        write(home / name, text)
    write(tmp_path / "study/four.txt", "4")
    text = f'extends = "{TINY}"\nduration_s = 2\n[policy]\nfile = "four.txt"'
    first = miniorbit.simulate(write(tmp_path / "study/s.toml", text), app, out=tmp_path / "first")
    assert 8 in stops(first)
    assert "unrepeatable" not in first.summary
    stored = [str(f.relative_to(first.folder)) for f in first.folder.rglob("*") if f.is_file()]
    assert kept(stored) == {
        "mine.py",
        "parts/reader.py",
        "parts/inner.py",
        "zero.json",
        "Deep/Er/1",
    }

    shutil.rmtree(tmp_path / "study")
    write(home / "parts/inner.py", "ONE = 2")
    write(home / "Deep/Er/1", "5")
    monkeypatch.syspath_prepend(home)  # as for a script that lies beside the policy
    again = miniorbit.repeat(first.folder, out=tmp_path / "again")
    assert dict(again.tables) == dict(first.tables)


def test_a_sweep_finds_the_files_that_a_run_will_open_and_no_others(tmp_path):
    app = write(
        tmp_path / "mine.py",
        """
        class Mine(Policy):
            def __init__(self, knowledge, cluster):
                super().__init__(knowledge, cluster)
                self.tables = [file.read_text() for file in (HERE / "tables").iterdir()]

            def on_tick(self, event, now):
                (HERE / "late.csv").read_text(), (HERE / "data" / "deep.csv").read_text()
                (HERE / f"step{event.step}.csv").read_text(), (HERE / f"{now}.json").exists()
                open(HERE / "log.txt", "a").write("photos")
                return {"photos": 1, ".secret": 2, "/etc": 3, "..": 4} and ()
        """,
    )
    used = {"mine.py", "tables/a", "late.csv", "data/deep.csv", "step0.csv", "step1.csv"}
    for name in used - {"mine.py"} | {"data/b", "photos/c", "keys.json", "log.txt", ".secret"}:
        write(tmp_path / name, "")
    assert kept(gather(tiny(), App.find(app), rehearse=True)[0]) == used


def test_a_named_folder_is_kept_whole_unless_it_is_huge(tmp_path, monkeypatch):
    app = write_detour(tmp_path / "mine.py", 2, members="parameters = {'model': Path('model')}")
    for name in ("a", "b/c", ".git/d"):
        write(tmp_path / "model" / name, name)
    files, _ = gather(tiny(), App.find(app))
    assert sorted(files[name] for name in files if "/policy/" in name) == [b"a", b"b/c"]
    monkeypatch.setattr("miniorbit.apps._policy_keys.MOST_FILES", 1)
    with pytest.raises(miniorbit.InputError, match="each run keeps a copy"):
        gather(tiny(), App.find(app))


def test_what_a_repeat_would_lack_is_named(tmp_path, monkeypatch):
    reads = """
    os.environ.setdefault("ONLY_SET", "1")
    open("here.txt").close(), (HERE.parent / "above.txt").read_text(), (HERE / ".key").read_text()
    """
    app = write_detour(tmp_path / "app/mine.py", "int(os.getenv('MIDDLE'))", reads)
    for name in ("app/here.txt", "above.txt", "app/.key"):
        write(tmp_path / name, "")
    monkeypatch.setenv("MIDDLE", "8")
    monkeypatch.chdir(app.parent)
    run = miniorbit.simulate(tiny(), app, out=tmp_path / "first")
    here, above, hidden, variable = (note for note in caveats(run.summary) if "policy" in note)
    assert "here.txt, which it looks for in the working directory" in here
    assert "above.txt, which is not in the policy's folder" in above
    assert ".key, which is a hidden file" in hidden
    assert "environment variable MIDDLE, which" in variable
    assert not list(run.folder.rglob(".key"))
    with pytest.warns(miniorbit.InputWarning) as said, pytest.raises(miniorbit.InputError):
        miniorbit.repeat(run.folder, out=tmp_path / "again")
    assert any("MIDDLE" in str(warning.message) for warning in said)
