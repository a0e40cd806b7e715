"""Carries a policy's records, and the names of what it reads, from its controller to the run.

Each controller appends lines to a file of its own, so nothing is lost when it is killed.
"""

import json
from pathlib import Path
from typing import TextIO

from miniorbit.routing.interface._records import Record

SUFFIX = ".journal"


class Journal:
    """One controller's file. It is made when the first line is written."""

    def __init__(self, log: Path) -> None:
        self._path = log.with_suffix(SUFFIX)
        self._file: TextIO | None = None

    def record(self, record: Record) -> None:
        """Notes a figure."""
        self._write("record", *record)

    def read(self, kind: str, name: str) -> None:
        """Notes a file or a variable that the policy has used, as `Reads.note` takes it."""
        self._write("read", kind, name)

    def _write(self, *fields: object) -> None:
        self._file = self._file or self._path.open("a", buffering=1, encoding="utf-8")
        self._file.write(json.dumps(fields) + "\n")


def take_journals(logs: Path, end_s: float) -> tuple[list[Record], list[tuple[str, str]]]:
    """Returns all controllers' records up to `end_s`, and their reads. Deletes the files."""
    records, reads = [], []
    for path in sorted(logs.glob(f"controller*{SUFFIX}")):
        whole_lines = path.read_text(encoding="utf-8").split("\n")[:-1]
        for what, *fields in map(json.loads, whole_lines):
            if what == "read":
                reads.append((fields[0], fields[1]))
            elif (record := Record(*fields)).time_s <= end_s:
                records.append(record)
        path.unlink()
    return records, reads
