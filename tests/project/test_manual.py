"""The walkthrough and the API page do what they say. test_demo.py runs the first step."""

import importlib
import inspect
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import os_ken.base.app_manager  # noqa: F401  (os-ken has an import cycle unless this comes first)
import pytest
from manual import api_sections, blocks, lines_missing, page, walkthrough_steps
from support import ROOT

import miniorbit

DEMO, PROMPT, *SIMULATED = walkthrough_steps()


def type_in(step, folder):
    """The tests have root where they need it, and their environment may be anywhere."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    ended = subprocess.run(
        step.command.replace("sudo .venv/bin/", ""),
        shell=True,
        cwd=folder,
        env={**os.environ, "PATH": path, "HOME": str(folder)},
        input="".join(f"{line}\n" for line in step.typed),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert ended.returncode == 0, ended.stdout
    return ended.stdout


@pytest.mark.parametrize(
    "step",
    [pytest.param(s, marks=[pytest.mark.slow] * (" sweep " in s.command)) for s in SIMULATED],
    ids=lambda step: step.command.split()[-1],
)
def test_the_simulator_prints_what_the_walkthrough_shows(tmp_path, step):
    for name, text in blocks("walkthrough.md", "toml") + blocks("walkthrough.md", "python"):
        (tmp_path / name).write_text(text)
    assert len(step.output) > 3
    assert lines_missing(step, type_in(step, tmp_path), figures=True) == []


@pytest.mark.emulator
def test_the_prompt_answers_as_the_walkthrough_shows(tmp_path):
    printed = type_in(PROMPT, tmp_path)
    assert lines_missing(PROMPT, printed, figures=False) == []
    before, after = re.findall(r"sat\d+(?: sat\d+)+", printed)
    cut = PROMPT.typed[2].removeprefix("cut ")
    assert f"{cut} " in f"{before} "
    assert f"{cut} " not in f"{after} "


def test_the_api_pages_example_prints_what_it_shows(tmp_path):
    ((_, code),), ((_, shown),) = blocks("api.md", "python"), blocks("api.md", "text")
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == shown


@pytest.mark.parametrize(("path", "listed"), list(api_sections()), ids=dict(api_sections()))
def test_every_name_on_the_api_page_exists_with_its_arguments(path, listed):
    module = importlib.import_module(path)
    assert listed
    for name, arguments in listed.items():
        outer, _, member = name.partition(".")
        found = getattr(module, outer)
        if member and member not in getattr(found, "__dataclass_fields__", ()):
            found = getattr(found, member)
        if arguments:
            assert set(re.findall(r"\w+", arguments)) <= set(inspect.signature(found).parameters)
        if inspect.isroutine(found) or inspect.isclass(found):
            assert inspect.getdoc(found), name


@pytest.mark.parametrize("module", [miniorbit, importlib.import_module("miniorbit.routing")])
def test_the_api_page_leaves_nothing_out(module):
    section = page("api.md").split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
    assert [name for name in module.__all__ if not re.search(rf"`{name}\b", section)] == []


def test_the_import_linter_holds_the_layers_of_the_architecture_page():
    tool = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]
    held = [
        layer.replace("miniorbit.", "").split(" | ")
        for contract in tool["importlinter"]["contracts"]
        for layer in contract.get("layers", [])
    ]
    rows = re.findall(r"^\| (`.*?) \|", page("architecture.md"), re.M)
    assert [re.findall(r"\w+", row) for row in rows] == held


def test_every_link_between_pages_leads_somewhere():
    broken = []
    for file in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", file.read_text()):
            target = file.parent / path if path else file
            headings = re.findall("^#+ (.*)", target.read_text(), re.M) if anchor else []
            anchors = {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((file.name, path, anchor))
    assert broken == []
