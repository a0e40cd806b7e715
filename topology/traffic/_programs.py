"""Runs a scenario's programs on their hosts, and keeps their output and exit status."""

import filecmp
import os
import signal
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from miniorbit.apps._policy_keys import files_in
from miniorbit.errors import caution
from miniorbit.scenario import Scenario
from miniorbit.scenario._programs import Program, ProgramResult
from miniorbit.scenario.load import complaint

from ..nodes import GroundHost
from ..sandbox.namespaces import Process, environment, search_path
from ..sandbox.wrappers import _is_program
from ._terminal import Echo

STREAMS = ("stdout", "stderr")
SHELL_OPERATORS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1"}
CANNOT_START = (126, 127)  # the statuses of a shell, and of env, for a missing program
MOST_OUTPUT_BYTES = 1 << 30
# Ctrl-C's signal comes first, because it makes ping, iperf3 and Python write what they have.
STOPPING, GRACE_S = (signal.SIGINT, signal.SIGTERM, signal.SIGKILL), 1
EXECUTABLE_STARTS = (b"#!", b"\x7fELF")


def check_programs(scenario: Scenario, *, attached: int = 0) -> None:
    """Raises InputError for a command whose program is missing. The last `attached` are skipped."""
    programs = scenario.traffic.programs
    for number, program in enumerate(programs[: len(programs) - attached]):
        key, first = ("traffic", "programs", number), program.words[0]
        if "/" in first and not Path(first).is_absolute():
            if Path(first).parts[:1] not in [(Path(file).name,) for file in program.files]:
                cause = f"there is no program '{first}' in the working folder; list it in files"
                raise complaint(scenario, (*key, "command"), cause)
        elif not _is_program(first, search_path()):
            raise complaint(scenario, (*key, "command"), f"there is no program '{first}'")
        if isinstance(program.command, str) and not program.shell:
            for operator in sorted(
                SHELL_OPERATORS.intersection(program.command.split(), program.words)
            ):
                caution(
                    f"traffic.programs.{number}: '{operator}' is only text without shell = true"
                )


class RunningProgram:
    """One of the scenario's programs. Only one thread at a time may call it."""

    def __init__(
        self, program: Program, host: GroundHost, folder: Path, run_s: float, *, attached: bool
    ) -> None:
        """The program works in `folder`, and its output lies beside that.

        An `attached` program works in the user's own folder instead, and uses the terminal.
        """
        self.program, self._host, self._folder = program, host, folder.absolute()
        self._is_attached, self.last_s = attached, program.last_s(run_s)
        self._may_start = program.start_s < self.last_s
        self._outputs = [self._folder.with_suffix(f".{name}") for name in STREAMS]
        self._copies = {} if attached else _copy_files(program.files, self._folder)
        self._process: Process | None = None
        self._echoes: list[Echo] = []
        self._signals, self._signal_due = list(STOPPING), 0.0
        self._stopped_as: str | None = None
        self._is_halted = False
        self._start_s: float | None = None
        self._end_s: float | None = None

    @property
    def is_running(self) -> bool:
        """Whether the program has been started, and has not been seen to end."""
        return self._process is not None and self._end_s is None

    @property
    def is_over(self) -> bool:
        """Whether the program has ended, or will never start."""
        return self._end_s is not None or not self._may_start

    def poll(self, now: float, *, host_works: bool = True) -> None:
        """Starts or stops the program when its time has come. Call it often.

        While its host does not work, as on a failed satellite, the program stands still.
        """
        if self._process is None:
            if self._may_start and now >= self.program.start_s:
                if host_works:
                    self._start(now)
                else:
                    self._may_start = now < self.last_s
        elif self._end_s is None:
            self._halt(not host_works and not self._stopped_as)
            if now >= self.last_s and self.program.duration_s is not None:
                self.stop(now)
            elif self._stopped_as or self._output_bytes() > MOST_OUTPUT_BYTES:
                self.stop(now, "too much output")
            elif self._process.poll() is not None:
                self._end_s = now

    def stop(self, now: float, outcome: str | None = None) -> None:
        """Asks the program to end, and more firmly each second. Call it until it has ended."""
        if self._process is None or self._end_s is not None:
            return
        if self._process.poll() is not None:
            self._end_s = now
            if self._stopped_as:
                self._send(signal.SIGKILL)  # to the children that it has left
        elif self._signals and time.monotonic() >= self._signal_due:
            is_planned = self.program.server or self.program.duration_s is not None
            usual = "stopped" if is_planned else "unfinished"
            self._stopped_as = self._stopped_as or outcome or usual
            self._send(self._signals.pop(0))
            self._halt(False)
            self._signal_due = time.monotonic() + GRACE_S

    def expect_end(self) -> None:
        """Notes that the program has been asked to end by someone else, and gives it time."""
        self._stopped_as, self._signal_due = "stopped", time.monotonic() + GRACE_S

    def tidy_up(self) -> None:
        """Leaves only what the program has written, once it has ended."""
        for echo in self._echoes:
            echo.close()
        for copy, original in self._copies.items():
            with suppress(OSError):
                if filecmp.cmp(copy, original, shallow=False):
                    copy.unlink()
        for folder, _, _ in os.walk(self._folder, topdown=False):
            with suppress(OSError):  # it is not empty
                Path(folder).rmdir()

    def result(self) -> ProgramResult:
        """How and when the program ended. A negative status is the signal that ended it."""
        if self._process is None:
            return ProgramResult("not started")
        status = self._process.returncode
        by_itself = "missing" if status in CANNOT_START else "failed" if status else "succeeded"
        start_s, end_s = (s and round(s, 3) for s in (self._start_s, self._end_s))
        return ProgramResult(self._stopped_as or by_itself, start_s, end_s, status)

    def _start(self, now: float) -> None:
        # No proxy can be reached from a host, and a client would send even `http://pop/` there.
        variables = {k: v for k, v in environment().items() if not k.lower().endswith("_proxy")}
        words, options = self.program.words, dict[str, Any](env=variables)
        self._folder.parent.mkdir(exist_ok=True)
        with ExitStack() as ours:
            if self._is_attached:
                self._echoes = [Echo(n, file) for n, file in enumerate(self._outputs, 1)]
                ends: list[Any] = [ours.enter_context(echo.for_program) for echo in self._echoes]
                if self._has_the_terminal:  # in our process group it may read it, and gets Ctrl-C
                    options |= {"stdin": None, "process_group": None}
            else:
                self._folder.mkdir(exist_ok=True)
                words = ["env", f"--chdir={self._folder}", "--", *words]
                ends = [ours.enter_context(file.open("wb")) for file in self._outputs]
            self._process = self._host.popen(words, stdout=ends[0], stderr=ends[1], **options)
        self._start_s = now

    def _halt(self, halted: bool) -> None:
        if halted != self._is_halted:
            self._is_halted = halted
            self._send(signal.SIGSTOP if halted else signal.SIGCONT)

    @property
    def _has_the_terminal(self) -> bool:
        return self._is_attached and self.program.ends_run

    def _send(self, number: int) -> None:
        assert self._process is not None
        with suppress(ProcessLookupError):
            if self._has_the_terminal:
                self._process.send_signal(number)
            else:
                os.killpg(self._process.pid, number)

    def _output_bytes(self) -> int:
        with suppress(OSError):
            return 0 if self._is_attached else sum(file.stat().st_size for file in self._outputs)
        return 0


def _copy_files(names: Sequence[str], folder: Path) -> dict[Path, Path]:
    """Copies files and folders into a working folder. Returns each copy with its original.

    A run folder keeps no permissions, so a file's first bytes say whether it can be executed.
    """
    copies = {}
    for path in map(Path, names):
        for file in files_in(path):
            copy, content = folder / path.name / file.relative_to(path), file.read_bytes()
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
            copy.chmod(0o755 if content.startswith(EXECUTABLE_STARTS) else 0o644)
            copies[copy] = file
    return copies
