"""Builds a scenario from a preset or file, what it extends, and overrides."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from miniorbit.errors import InputError, suggest
from miniorbit.files.text import read_text
from miniorbit.scenario._plugin_files import plugin_keys
from miniorbit.scenario.explain import Key, Layer, describe_fault, explain
from miniorbit.scenario.model import FILE_KEYS, Scenario

LONGEST_CHAIN = 100
PRESETS = Path(__file__).with_name("presets")


def preset_names() -> list[str]:
    """Return the names of the built-in scenarios."""
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_scenario(
    source: str | Path | Scenario, overrides: Mapping[str, object] | None = None
) -> Scenario:
    """Load a scenario, apply overrides to it, and check it.

    Args:
        source: A preset's name, the path of a TOML file, or a `Scenario`, which is not modified.
        overrides: New values by dotted key, as in `{"links.isl_mbps": 20}`. A number in a key picks
            an item of a list, as in `traffic.flows.0.rate_mbps`.

    Returns:
        A new, frozen `Scenario`, with defaults for the keys that were not given.

    Raises:
        InputError: The scenario cannot be read or is invalid. The message says where and why.
    """
    if isinstance(source, Scenario):
        layers = [Layer("scenario", source.model_dump(exclude_none=True))]
    else:
        layers = _read(_find(source, Path()), ())
    merged: dict[str, Any] = {}
    for layer in layers:
        merged = _merge(merged, layer.values)
        _replace_load(merged, [layer])
    changes = [_override(merged, key, value) for key, value in (overrides or {}).items()]
    _replace_load(merged, changes)
    layers += changes
    _anchor_files(merged, Path())
    try:
        scenario = Scenario.model_validate(merged)
    except ValidationError as error:
        raise InputError(explain(error, layers)) from None
    scenario._origins = [*source._origins, *layers[1:]] if isinstance(source, Scenario) else layers
    for owner, key, dotted in plugin_keys(merged):
        if not os.path.isfile(owner[key]):  # noqa: PTH113  (Path.is_file can raise)
            parts = tuple(int(part) if part.isdecimal() else part for part in dotted.split("."))
            raise complaint(scenario, parts, f"{owner[key]}: no such file")
    return scenario


def complaint(scenario: Scenario, key: Key, cause: str) -> InputError:
    """Return an InputError for a value that proves impossible only once the world is built.

    The message names the file and line, or the override, that set the key.
    """
    return InputError(describe_fault(scenario._origins or [Layer("scenario", {})], key, cause))


def _replace_load(merged: dict[str, Any], layers: list[Layer]) -> None:
    """If these layers set the load in one of the two ways, forget an earlier layer's other way."""
    ways = {"sessions", "offered_gbps"}
    tables = [table for layer in layers if isinstance(table := layer.values.get("traffic"), dict)]
    given = {key for table in tables for key in ways if table.get(key) is not None}
    if len(given) == 1 and isinstance(traffic := merged["traffic"], dict):
        merged["traffic"] = {key: v for key, v in traffic.items() if key not in ways - given}


def _anchor_files(values: dict[str, Any], folder: Path) -> None:
    """Make the data files' names in `values` absolute, taking them as relative to `folder`."""
    for owner, key, _ in plugin_keys(values):
        name = os.path.expanduser(owner[key].replace("\0", ""))  # noqa: PTH111
        owner[key] = str((folder / name).absolute())
    for table, key in FILE_KEYS:
        if (
            isinstance(keys := values.get(table), dict)
            and isinstance(keys.get(key), str)
            and keys[key]
        ):
            values[table] = {**keys, key: _anchored(keys[key], folder)}
    traffic = values.get("traffic")
    if isinstance(traffic, dict) and isinstance(programs := traffic.get("programs"), list):
        programs = [item.copy() if isinstance(item, dict) else item for item in programs]
        for item in programs:
            if isinstance(item, dict) and isinstance(names := item.get("files"), list):
                item["files"] = [
                    _anchored(n, folder) if n and isinstance(n, str) else n for n in names
                ]
        values["traffic"] = {**traffic, "programs": programs}


def _anchored(name: str, folder: Path) -> str:
    return str((folder / os.path.expanduser(name.replace("\0", ""))).absolute())  # noqa: PTH111


def parse_setting(setting: str) -> tuple[str, object]:
    """Split a `--set KEY=VALUE` option. The value is read as TOML, or else as plain text."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: expected KEY=VALUE, as in links.isl_mbps=20")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text.strip()


def parse_choices(setting: str) -> tuple[str, list[object]]:
    """Split a `--vary KEY=A,B,C` option into its key and its list of values."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip() or not text.strip():
        raise InputError(f"--vary {setting}: expected KEY=A,B,C, as in traffic.sessions=1000,2000")
    try:
        return key.strip(), tomllib.loads(f"values = [{text}]")["values"]
    except tomllib.TOMLDecodeError:
        return key.strip(), [parse_setting(f"{key}={part}")[1] for part in text.split(",")]


def _find(source: str | Path, folder: Path) -> Path:
    if isinstance(source, str) and source in preset_names():
        return PRESETS / f"{source}.toml"
    path = folder / source
    try:
        path.stat()
    except (OSError, ValueError):
        is_name = not path.suffix and len(Path(source).parts) == 1
        hint = f" or preset; {suggest(str(source), preset_names())}" if is_name else ""
        raise InputError(f"{path}: no such file{hint}") from None
    return path


def _read(path: Path, extended_by: tuple[Path, ...]) -> list[Layer]:
    """Return the layers of a scenario file: first the files that it extends, then its own."""
    if path.resolve() in extended_by:
        raise InputError(f"{path}: extends itself")
    text = read_text(path)
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    _anchor_files(values, path.parent)
    name = f"preset {path.stem}" if path.parent == PRESETS else str(path)
    layer = Layer(name, values, text, path.parent.absolute())
    if "extends" not in values:
        return [layer]
    base = values.pop("extends")
    try:
        if len(extended_by) >= LONGEST_CHAIN:
            raise InputError(f"more than {LONGEST_CHAIN} files extend one another")
        if not isinstance(base, str) or not base.strip():
            raise InputError("must be a preset's name or a file name, in quotes")
        base_path = _find(base, path.parent)
        if not base_path.is_file():
            raise InputError(f"{base_path} is not a file")
    except InputError as error:
        raise InputError(f"{layer.place(('extends',))}: extends: {error}") from None
    return [*_read(base_path, (*extended_by, path.resolve())), layer]


def _merge(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    """Return `base` overlaid with `top`. Tables merge key by key; lists and values are replaced."""
    merged = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _override(merged: dict[str, Any], key: str, value: object) -> Layer:
    """Set one dotted key in `merged`, and return the override as a layer for error messages.

    A number in the key picks an item of a list.
    """
    steps: list[str | int] = [int(part) if part.isdecimal() else part for part in key.split(".")]
    table: Any = merged
    for depth, step in enumerate(steps):
        is_item = isinstance(table, list) and isinstance(step, int) and step < len(table)
        if not is_item and not (isinstance(table, dict) and isinstance(step, str)):
            parent = ".".join(map(str, steps[:depth])) or "a scenario"
            raise InputError(f"--set {key}: {parent} has no part '{step}'")
        if depth == len(steps) - 1:
            table[step] = value
        else:
            child = table[step] if is_item else table.get(step, {})
            table[step] = child.copy() if isinstance(child, dict | list) else child
            table = table[step]
    values: Any = value
    for step in reversed(steps):
        values = {step: values}
    return Layer("--set", values)
