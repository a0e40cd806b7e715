"""An item of `[[traffic.programs]]`: a command that the emulator runs on a host."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from miniorbit.errors import _counted
from miniorbit.scenario.tables import YEAR_S, Conflict, FileName, Table

MAX_PROGRAMS = 1000
SHELL = ("sh", "-c")


class Program(Table):
    """A command, its host and its times. docs/programs.md explains the keys."""

    host: str
    command: str | list[str]
    start_s: float = Field(default=0, ge=0, le=YEAR_S)
    duration_s: float | None = Field(default=None, gt=0, le=YEAR_S)
    shell: bool = False
    server: bool = False
    ends_run: bool = False
    files: list[FileName] = Field(default=[], max_length=100)

    @property
    def words(self) -> list[str]:
        """The program and its arguments, as they are started."""
        if isinstance(self.command, list):
            return self.command
        return [*SHELL, self.command] if self.shell else shlex.split(self.command)

    @property
    def line(self) -> str:
        """The command as one line of printable text, so that no part of it can hide in a list."""
        text = self.command if isinstance(self.command, str) else shlex.join(self.command)
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

    def last_s(self, run_s: float) -> float:
        """When the program is stopped at the latest. Only one that ends the run can outlast it."""
        if self.duration_s is None:
            return run_s
        end_s = self.start_s + self.duration_s
        return end_s if self.ends_run else min(end_s, run_s)

    @field_validator("command", mode="before")
    @classmethod
    def _text_or_words(cls, command: object) -> object:
        words = command if isinstance(command, list) else [command]
        if not all(isinstance(word, str) and "\0" not in word for word in words):
            raise ValueError('must be text, or a list of words in quotes such as ["sleep", "1"]')
        return command

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shell and isinstance(self.command, list):
            raise Conflict(("command",), "must be one line of text for a shell, and not a list")
        try:
            first = "".join(self.words[len(SHELL) * self.shell :][:1])
        except ValueError as error:
            raise Conflict(("command",), f"cannot be split into words: {error}".lower()) from None
        if not first.strip():
            raise Conflict(("command",), "is empty")
        if self.server and self.ends_run:
            raise Conflict(("ends_run",), "is not for a server, which never ends by itself")
        names = [Path(file).name for file in self.files]
        for index, file in enumerate(map(Path, self.files)):
            try:
                file.stat()
            except OSError as error:
                raise Conflict(("files", index), f"{file}: {error.strerror}") from None
            if not file.name.strip(".") or file.name in names[:index]:
                raise Conflict(("files", index), f"{file}: each needs a name of its own")
        return self


class ProgramResult(NamedTuple):
    """How one of the scenario's programs ended. docs/programs.md lists the outcomes."""

    outcome: str
    start_s: float | None = None
    end_s: float | None = None
    exit_status: int | None = None


def listing(programs: Sequence[Program]) -> str:
    """Say which commands a scenario runs, with a line for each."""
    lines = [f"the scenario runs {_counted(len(programs), 'command')} as root:"]
    lines += [
        f"  on {program.host} at {program.start_s:g} s: {program.line}" for program in programs
    ]
    return "\n".join(lines)
