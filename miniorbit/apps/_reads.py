"""Notices the files and environment variables that a user's policy reads while it runs."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from miniorbit.apps._sources import is_users
from miniorbit.errors import some_of

MOST_BYTES = 256 * 2**20
MARK = "__miniorbit_app__"  # among the globals of a stored class's functions
SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/lib/", "/usr/share/")
NOT_THE_APPS_READS = ("importlib", "linecache", "miniorbit.")  # the modules that make them


class Reads:
    """What the code in some modules has read. The first module is the policy's own file."""

    def __init__(self, modules: list[Path]) -> None:
        self.folder, self._code = modules[0].parent, set(map(str, modules))
        self.files: dict[str, bytes] = {}
        """Each file's contents when it was first read, by its path below the policy's folder."""
        self.named: list[Path] = []
        """The files and folders that parameters name. A run folder has those anyway."""
        self.seen: dict[tuple[str, str], None] = {}
        """The arguments of each call of `note`."""
        self.on_news: Callable[[str, str], None] | None = None
        """If this is set, it takes over the calls of `note`, for another process to make them."""
        self._written: set[str] = set()
        self._variables: list[str] = []
        self._lacking: dict[str, list[str]] = {}  # files that a repeat lacks, by the cause

    def note(self, kind: str, name: str) -> None:
        """Records a "variable" that was read, or a file that was "read" or "written"."""
        if (kind, name) in self.seen:
            return
        self.seen[kind, name] = None
        if self.on_news:
            self.on_news(kind, name)
        elif kind == "variable":
            self._variables.append(name)
        elif kind == "written":
            self._written.add(name)
        elif name not in self._written:
            with suppress(OSError, ValueError):
                self._keep(name)

    def unrepeatable(self) -> list[str]:
        """Says what a repeat would not find in the run folder, in a sentence for each cause."""
        causes = [
            f"reads {some_of(names, 3)}, which {cause}, so a repeat or a Dask worker may read "
            "something else; name it in a parameter of type Path"
            for cause, names in self._lacking.items()
        ]
        if self._variables:
            causes.append(
                f"reads the environment variable {some_of(self._variables)}, which the run folder "
                "does not keep, so a repeat may differ; use the class's `parameters` and [policy]"
            )
        return causes

    def is_apps(self, frame: FrameType) -> bool:
        """Whether a frame of the stack runs the app's own code."""
        return frame.f_code.co_filename in self._code or MARK in frame.f_globals

    def _keep(self, name: str) -> None:
        path = Path(os.path.abspath(name))  # noqa: PTH100  (a link keeps its own name)
        if not path.is_file() or any(map(path.is_relative_to, self.named)):
            return
        if not path.is_relative_to(self.folder):
            if is_users(path) and not name.startswith(SYSTEM_FOLDERS) and not is_hidden(path):
                self._lack(name, "is not in the policy's folder")
        elif is_hidden(below := path.relative_to(self.folder)):
            if is_users(path):
                self._lack(name, "is a hidden file and is not copied")
        elif below.as_posix() not in self.files and (is_users(path) or str(path) in self._code):
            if path.stat().st_size + sum(map(len, self.files.values())) > MOST_BYTES:
                self._lack(name, f"would take its copied files past {MOST_BYTES >> 20} MB")
            else:
                self.files[below.as_posix()] = path.read_bytes()
        if not Path(name).is_absolute() and path.is_relative_to(self.folder):
            self._lack(name, "it looks for in the working directory")

    def _lack(self, name: str, cause: str) -> None:
        self._lacking.setdefault(cause, []).append(name)


def is_hidden(path: Path) -> bool:
    """Whether a file or one of its folders is hidden, as caches and secrets are."""
    return any(part.startswith(".") or part == "__pycache__" for part in path.parts)


_watching: list[Reads] = []
_hooks: list[object] = []


@contextmanager
def watching(reads: Reads) -> Iterator[None]:
    """Tells `reads` what the app's code reads during a `with` block."""
    _listen_to_opens()
    usual = type(os.environ)
    os.environ.__class__ = _WatchedEnviron
    _watching.append(reads)
    try:
        yield
    finally:
        _watching.remove(reads)
        os.environ.__class__ = usual


def _listen_to_opens() -> None:
    if not _hooks:  # Python cannot remove a hook, so there is only ever one
        _hooks.append(_on_audit_event)
        sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _watching or isinstance(arguments[0], int):
        return
    reads, (path, _, flags) = _watching[-1], arguments
    for frame in _callers():
        if reads.is_apps(frame):
            reads.note("written" if flags & os.O_WRONLY else "read", os.fsdecode(path))
            return
        if str(frame.f_globals.get("__name__")).startswith(NOT_THE_APPS_READS):
            return


class _WatchedEnviron(os._Environ):  # type: ignore[type-arg]
    def __getitem__(self, key: str) -> Any:
        for frame in _callers() if _watching else ():
            if frame.f_code.co_name not in ("get", "getenv", "__contains__"):
                if _watching[-1].is_apps(frame):
                    _watching[-1].note("variable", key)
                break
        return super().__getitem__(key)


def _callers() -> Iterable[FrameType]:
    """The frames of the stack from the innermost outwards, without the hook that asks for them."""
    frame: FrameType | None = sys._getframe(1).f_back
    while frame:
        yield frame
        frame = frame.f_back
