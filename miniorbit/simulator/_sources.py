"""Finds the source files from which the loop is compiled, so that only their edits recompile it."""

import re
import zlib
from pathlib import Path

# What follows the package's name, or the dot of a relative import, up to the statement's end.
_IMPORT = re.compile(r"(?:\bminiorbit\.simulator\b|\bfrom \.)([^\n(]*(?:\([^)]*\))?)")


def imported_from_folder(first: Path) -> list[Path]:
    """The file, and every file of its folder that it imports, directly or through the others."""
    by_name = {file.stem: file for file in first.parent.glob("*.py")}
    found = [first]
    for file in found:
        words = re.findall(r"\w+", " ".join(_IMPORT.findall(file.read_text(encoding="utf-8"))))
        found += {by_name[word] for word in words if word in by_name} - set(found)
    return sorted(found)


def checksum(first: Path) -> int:
    """A number that changes whenever one of those files does."""
    return zlib.crc32(b"".join(map(Path.read_bytes, imported_from_folder(first))))
