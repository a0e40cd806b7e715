"""Creates run folders and writes their files. docs/results.md describes the format."""

import csv
import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TextIO

from miniorbit.errors import InputError

FORMAT_VERSION = 4
FORMULA_STARTS = ("=", "+", "-", "@", "'")


def check_unused(folder: Path) -> None:
    """Raise InputError unless the folder is empty or does not exist."""
    try:
        used = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    if used:
        raise InputError(
            f"{folder}: already exists and is not an empty folder; choose another --out"
        )


def claim(folder: str | Path | None, name: str) -> Path:
    """Create and return a folder for results. An existing folder must be empty.

    If `folder` is None, a new folder under ./runs is named after `name` and the current time.
    """
    try:
        if folder is not None:
            folder = Path(folder)
            check_unused(folder)
            _make_parents(folder)
            return folder
        _make_parents(Path("runs"))
        stem = f"runs/{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        for attempt in count(1):
            folder = Path(stem if attempt == 1 else f"{stem}-{attempt}")
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise InputError(f"{error.filename}: cannot create it: {error.strerror}") from None
    assert isinstance(folder, Path)
    hand_back(folder)
    return folder


def _make_parents(folder: Path) -> None:
    for part in [*reversed(folder.parents), folder]:
        if not part.is_dir():
            part.mkdir(exist_ok=True)
            hand_back(part)


def hand_back(folder: Path) -> None:
    """Under sudo, make the user who ran sudo the owner of this file, or folder and its contents."""
    if "SUDO_UID" in os.environ and os.geteuid() == 0:
        owner = int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1))
        for path in [folder, *(folder.rglob("*") if folder.is_dir() else ())]:
            try:
                os.chown(path, *owner, follow_symlinks=False)
            except OSError:
                return  # folders shared with a VM's host have no owners to change


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` if the block succeeds."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomically(path: Path) -> Iterator[TextIO]:
    """Open a text file for writing, so that it appears whole or not at all."""
    with _replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield file


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write files, given as their contents by their paths relative to `folder`."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with _replacing(folder / name) as partial:
            partial.write_bytes(content)


def write_json(path: Path, value: object) -> None:
    """Write a JSON file atomically."""
    with atomically(path) as file:
        file.write(json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file atomically. NaN becomes an empty cell."""
    with atomically(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return None if value != value else float(f"{value:.10g}")
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return "'" + value  # otherwise a spreadsheet would run the text as a formula
    return value
