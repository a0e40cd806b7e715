"""Reads the code blocks of the manual's pages, so that tests can run them."""

import re
from typing import NamedTuple

from support import ROOT


class Step(NamedTuple):
    """A `console` block: its command, the lines typed at the prompt, and the output shown."""

    command: str
    typed: list[str]
    output: list[str]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    """Each block in that language, as its title and its text."""
    return re.findall(rf'^```{language}(?: title="(.*?)")?\n(.*?)^```', page(name), re.M | re.S)


def api_sections():
    """Each module of the API page, with the names and arguments in its table."""
    for section in page("api.md").split("\n## ")[1:]:
        cells = "".join(re.findall(r"^\| (`.*?) \|", section, re.M))
        yield section.split("`")[1], dict(re.findall(r"`([\w.]+)(?:\((.*?)\))?`", cells))


def walkthrough_steps():
    steps = []
    for _, text in blocks("walkthrough.md", "console"):
        first, *rest = text.splitlines()
        typed = [
            line.removeprefix("miniorbit> ") for line in rest if line.startswith("miniorbit> ")
        ]
        output = [line for line in rest if not line.startswith(("miniorbit> ", "..."))]
        steps.append(Step(first.removeprefix("$ "), typed, output))
    return steps


def lines_missing(step, printed, *, figures):
    """The lines that the page shows but the command did not print. Times on the wall clock never
    count, and without `figures` no number does."""

    def plain(line):
        numbers_count = figures and not line.startswith(("Set-up", "Wall time"))
        line = line if numbers_count else re.sub(r"[\d.,]*\d%?", "0", line)
        return " ".join(re.sub("─+", "─", line).split())

    real = {plain(line.replace("miniorbit> ", "")) for line in printed.splitlines()}
    return [line for line in step.output if plain(line) not in real]
