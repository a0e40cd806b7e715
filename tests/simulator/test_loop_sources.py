"""The loop is compiled again after an edit to any file that it is made from, and no other."""

from pathlib import Path

from miniorbit.simulator import _sources, loop


def test_imports_are_followed_however_they_are_written(tmp_path):
    files = {
        "first": "from miniorbit.simulator import (\n  a,\n  b,\n)\nimport miniorbit.simulator.c",
        "a": "from miniorbit.simulator.d import X",
        "d": "from .e import Y\nfrom . import f\nfrom miniorbit.simulator import first",
    } | dict.fromkeys(["b", "c", "e", "f", "unused"], "")
    for name, text in files.items():
        (tmp_path / f"{name}.py").write_text(text)
    checksums = [_sources.checksum(tmp_path / "first.py")]
    for name in ("unused", "b", "c", "e", "f"):
        (tmp_path / f"{name}.py").write_text("X = 1")
        checksums.append(_sources.checksum(tmp_path / "first.py"))
    assert checksums[0] == checksums[1]
    assert len(set(checksums)) == 5


def test_the_loops_own_files_are_among_its_sources_but_the_controllers_are_not():
    names = {file.stem for file in _sources.imported_from_folder(Path(loop.__file__))}
    assert names >= {"loop", "state", "links", "switch", "orders", "_curves", "_compiling"}
    assert not names & {"control_plane", "simulation", "network"}
