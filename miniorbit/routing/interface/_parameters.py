"""The keys of a scenario's `[policy]` table, as a policy's class declares them in `parameters`."""

import json
import sys
import typing
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from miniorbit.errors import InputError

REQUIRED: Any = object()
FOLDER = "_declared_in_folder"  # the attribute by which a stored class remembers its folder


class Parameter(NamedTuple):
    """One key that a policy declares."""

    kind: TypeAdapter[Any]
    default: Any
    """REQUIRED if there is none. The names of files in it are absolute."""

    def parse(self, value: object) -> Any:
        """Turns a scenario's value into the declared type. Raises ValueError if it has another."""
        try:
            return self.kind.validate_json(json.dumps(value, default=str), strict=True)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].replace("Input should", "must")
            cause = cause.replace("Input is not a valid path", "must be a file's name")
            if isinstance(value, float) and type(self.default) is int:
                cause += f" like its default of {self.default}"
            raise ValueError(f"{cause}, not {value!r:.60}") from None


def map_paths(value: Any, change: Callable[[Path], Any]) -> Any:
    """A copy of a value, in which each Path has been passed through `change`."""
    if isinstance(value, Path):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(map_paths(item, change) for item in value)
    if type(value) is dict:
        return {key: map_paths(item, change) for key, item in value.items()}
    return value


def anchored(value: Any, folder: Path) -> Any:
    """A copy of a value, with its relative paths taken from this folder."""
    return map_paths(value, lambda path: (folder / path.expanduser()).absolute())


def folder_of(owner: type) -> Path:
    """The folder of the file that defines a class. For a notebook it is the working directory."""
    file = getattr(sys.modules.get(owner.__module__), "__file__", None)
    return Path(vars(owner).get(FOLDER) or (Path(file).parent if file else "")).absolute()


def entries(policy: type) -> dict[str, tuple[type, Any]]:
    """Each entry of `parameters` in a class and its bases, with the class that has it."""
    return {
        name: (owner, entry)
        for owner in reversed(policy.__mro__)
        if isinstance(own := vars(owner).get("parameters"), Mapping)
        for name, entry in own.items()
    }


@lru_cache(16)
def declared(policy: type) -> dict[str, Parameter]:
    """The entries that a scenario can set. Raises InputError for a faulty declaration."""
    found = {}
    for name, (owner, entry) in entries(policy).items():
        kind, default = _type_and_default(entry)
        if kind is None or not isinstance(name, str):
            continue
        try:
            parameter = Parameter(TypeAdapter(kind), default)
            if default is not REQUIRED:
                default = anchored(parameter.parse(default), folder_of(owner))
        except PydanticUserError:
            continue  # no scenario can hold a value of this type
        except ValueError as error:
            place = f"{owner.__name__}.parameters['{name}']"
            raise InputError(f"{place}: the default {error}") from None
        found[name] = parameter._replace(default=default)
    return found


def in_force(policy: type, given: Mapping[str, object]) -> dict[str, Any]:
    """What an instance finds in `self.parameters`: the scenario's values, or else the defaults."""
    values = {name: entry for name, (_, entry) in entries(policy).items()}
    for name, parameter in declared(policy).items():
        if name in given:
            values[name] = parameter.parse(given[name])
        elif parameter.default is not REQUIRED:
            values[name] = map_paths(parameter.default, Path)
    return values


def _type_and_default(entry: Any) -> tuple[Any, Any]:
    """Reads a default, a type, or a pair of both. The type is None for anything else."""
    if type(entry) is tuple and len(entry) == 2 and _is_type(entry[0]):
        return entry
    if _is_type(entry):
        return entry, REQUIRED
    if type(entry) is list:
        kinds = {_type_of(item) for item in entry} or {Any}
        kinds = {float} if kinds == {int, float} else kinds
        item: Any = kinds.pop() if len(kinds) == 1 else None
        return item and list[item], entry
    return _type_of(entry), entry


def _is_type(entry: Any) -> bool:
    is_plain = isinstance(entry, type) and entry in (bool, int, float, str, list, dict, Path)
    return is_plain or typing.get_origin(entry) is not None


def _type_of(default: object) -> Any:
    return next((kind for kind in (bool, int, float, str, Path) if isinstance(default, kind)), None)
