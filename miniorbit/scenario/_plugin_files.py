"""The keys that may name a plug-in, a user's Python file, and the files that belong to one."""

import ast
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeGuard

from pydantic import Field

from miniorbit.files.text import read_bytes

PluginFile = Annotated[str, Field(pattern=r"\.py$")]
Files = dict[str, bytes]
"""The contents of a plug-in's files, by their paths from the plug-in's folder."""
KEYS = (("ground", "handover"), ("clusters", "placement"), ("constellation", "isls"))
NEVER_BESIDE = {*sys.stdlib_module_names, "miniorbit", "numpy", "scipy", "networkx"}


def is_plugin(value: object) -> TypeGuard[str]:
    """Whether a key's value names a Python file."""
    return isinstance(value, str) and value.endswith(".py")


def check_choice(value: object, words: Sequence[str], other: str = "") -> object:
    """Return the value if it is one of the words or a Python file. `other` names a third form."""
    if is_plugin(value) or (isinstance(value, str) and value in words):
        return value
    choices = ", ".join([*(f'"{word}"' for word in words), *filter(None, [other])])
    raise ValueError(f'must be {choices} or a file such as "my_rule.py", not {value!r:.60}')


def plugin_keys(values: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str, str]]:
    """Yield each key of a scenario's values that names a plug-in: its table, name and dotted name.

    The tables are replaced by copies first, so the caller may change them.
    """
    tables = []
    for name, key in KEYS:
        if isinstance(values.get(name), dict):
            values[name] = dict(values[name])
            tables.append((values[name], key, f"{name}.{key}"))
    constellation = values.get("constellation")
    if isinstance(constellation, dict) and isinstance(shells := constellation.get("shells"), list):
        constellation["shells"] = shells = [dict(s) if isinstance(s, dict) else s for s in shells]
        tables += [
            (shell, "isls", f"constellation.shells.{number}.isls")
            for number, shell in enumerate(shells)
            if isinstance(shell, dict)
        ]
    for table, key, dotted in tables:
        if isinstance(table.get(key), Path):
            table[key] = str(table[key])
        if is_plugin(table.get(key)):
            yield table, key, dotted


def read_plugin(file: Path) -> Files:
    """Read a plug-in, and what it needs from its folder. The code is parsed, not run.

    A plug-in needs each module that it imports, and each file whose name it has in quotes.
    """
    files, modules = {file.name: read_bytes(file)}, [file.name]
    for module in modules:  # the list grows meanwhile
        for name in _names_in(files[module]):
            if name not in files and _is_inside(file.parent, name):
                files[name] = read_bytes(file.parent / name)
                modules += [name] * name.endswith(".py")
    return files


def _names_in(source: bytes) -> list[str]:
    """The file names that a module's imports and strings may stand for."""
    imported, strings = [], []
    with suppress(SyntaxError, ValueError):  # running the module will report that
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                imported += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module:
                imported.append(node.module)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                strings.append(node.value)
    return [f"{name}.py" for name in imported if name not in NEVER_BESIDE] + strings


def _is_inside(folder: Path, name: str) -> bool:
    """Whether the name is that of a file in the folder, or in a folder below it."""
    path = Path(name)
    try:
        return not path.is_absolute() and ".." not in path.parts and (folder / path).is_file()
    except (OSError, ValueError):  # the string is no file name at all
        return False
