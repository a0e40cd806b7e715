"""Builds the shaper's C files with AddressSanitizer and UndefinedBehaviorSanitizer.

A program built here stops with a report at its first wrong access to memory or undefined operation.
"""

import atexit
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from support import ROOT, cannot_run

SOURCES, DRIVERS = ROOT / "topology/engine", ROOT / "tests/topology/engine/drivers"
GCC = ["gcc", "-std=gnu11", "-O1", "-g", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"]
GCC += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


@cache
def objects():
    """The object file of each source file, by the file's stem."""
    if not shutil.which("gcc"):
        cannot_run("there is no C compiler")
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    subprocess.run([*GCC, "-c", *SOURCES.glob("*.c")], cwd=folder, check=True)
    return {file.stem: file for file in folder.glob("*.o")}


@cache
def program(driver, *stems):
    """Links a driver with these source files, or with all of them."""
    files = [objects()[stem] for stem in stems or objects()]
    out = files[0].with_name(f"{driver}-driver")
    # A run preloads libraries of its own, and a shared libasan would have to come before those.
    command = [*GCC, "-static-libasan", "-static-libubsan", DRIVERS / f"{driver}.c", *files]
    subprocess.run([*command, "-lm", "-o", out], check=True)
    return out
