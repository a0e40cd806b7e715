"""Turns a failed validation into one message that names the file, the line and the cause."""

import itertools
import re
import typing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from miniorbit.errors import suggest
from miniorbit.scenario.model import Scenario
from miniorbit.scenario.tables import Conflict

Key = tuple[str | int, ...]
"""The path to a value in a scenario, such as ("traffic", "flows", 0, "source")."""
HEADER = re.compile(r"\s*(\[\[?)([^\]=]+)\]\]?\s*(#.*)?$")


@dataclass(frozen=True)
class Layer:
    """One source of values: a preset, a file or an override."""

    name: str
    values: dict[str, Any]
    text: str = ""
    _folder: Path = field(default_factory=Path.cwd)
    """Where the relative names of files in `[policy]` start."""

    def depth(self, key: Key) -> int:
        """Return how many leading parts of the key this layer sets."""
        node: Any = self.values
        for depth, part in enumerate(key):
            try:
                node = node[part]
            except (LookupError, TypeError):
                return depth
        return len(key)

    def place(self, key: Key) -> str:
        """Return where a key is set, for a message: the layer's name, and the line if known."""
        line = _line_of(key, self.text)
        return f"{self.name}, line {line}" if line else self.name


def explain(error: ValidationError, layers: list[Layer]) -> str:
    """Return a message for the user about one of the errors in a failed validation."""
    # A mistyped key can also cause a "missing key" error, so report unknown keys first.
    first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    key: Key = first["loc"]
    raised = first.get("ctx", {}).get("error")
    if isinstance(raised, Conflict):
        key += raised.key
    key = _as_written(key)
    if first["type"] == "extra_forbidden":
        cause = f"unknown key; {_advice(key)}"
    elif first["type"] == "missing":
        cause = "is required"
    elif first["type"] == "model_type":
        cause = "must be a table of keys"
    elif raised is not None:
        cause = str(raised)
    else:
        cause = f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r:.60}"
    return describe_fault(layers, key, cause)


def _as_written(key: Key) -> Key:
    """Leave out the parts that pydantic adds to a key, such as which type of several it tried."""
    added = re.compile(r"str|int|float|bool|\[key\]|[\w-]+\[.*\]")
    return tuple(itertools.takewhile(lambda part: not added.fullmatch(str(part)), key)) or key


def describe_fault(layers: list[Layer], key: Key, cause: str) -> str:
    """Return "where: key: cause", blaming the last of the layers that set most of the key."""
    layer = max(reversed(layers), key=lambda layer: layer.depth(key))
    return f"{layer.place(key)}: {'.'.join(map(str, key))}: {cause}"


def _table_of(annotation: object) -> type[BaseModel] | None:
    """Return the model class in a field's type, such as Site in list[Site], or None."""
    for candidate in (*typing.get_args(annotation), annotation):
        if isinstance(candidate, type) and issubclass(candidate, BaseModel):
            return candidate
    return None


def _advice(key: Key) -> str:
    """Return a hint for an unknown key: a similar key, the right table, or the choices."""
    table: type[BaseModel] = Scenario
    for part in key[:-1]:
        if isinstance(part, str):
            table = _table_of(table.model_fields[part].annotation) or table
    word = str(key[-1])
    advice = suggest(word, table.model_fields)
    if advice.startswith("did you mean"):
        return advice
    if word in Scenario.model_fields or word == "extends":
        return "it belongs at the top of the file, before any [table]"
    for name, member in Scenario.model_fields.items():
        if (other := _table_of(member.annotation)) and word in other.model_fields:
            return f"it belongs in [{name}]"
    return advice


def _line_of(key: Key, text: str) -> int | None:
    """Return the number of the line that matches most of the key.

    This scans the TOML text, because tomllib keeps no positions.
    """
    best_depth, best_line = 0, None
    table: Key = ()
    here: Key = ()
    counts: dict[Key, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := HEADER.match(line):
            table = _split(header[2])
            if header[1] == "[[":
                counts[table] = counts.get(table, -1) + 1
                table += (counts[table],)
            here = table
        elif line.lstrip().startswith("{"):  # an item of a list of inline tables
            counts[here] = counts.get(here, -1) + 1
            item = (*here, counts[here])
            if key[: len(item)] == item:
                return number
            continue
        else:
            if not (name := re.match(r"\s*([^#=]+)=", line)):
                continue
            here = table + _split(name[1])
        depth = min(len(here), len(key))
        if here[:depth] == key[:depth] and depth > best_depth:
            best_depth, best_line = depth, number
    return best_line


def _split(dotted: str) -> Key:
    return tuple(part.strip().strip("\"'") for part in dotted.split("."))
