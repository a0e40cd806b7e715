"""Imports a user's Python file, and turns its exceptions into messages about that file."""

import ast
import contextlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import cast

from miniorbit.errors import InputError


def imported_modules(file: Path) -> list[str]:
    """The modules that a file's import statements name. The file is parsed, not run."""
    nodes = list(ast.walk(ast.parse(file.read_bytes(), str(file))))
    names = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    return names + [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]


def classes_in(module: ModuleType, base: type) -> list[type]:
    """The subclasses that the module defines itself, in order."""
    classes = [value for value in vars(module).values() if isinstance(value, type)]
    return [c for c in classes if issubclass(c, base) and c.__module__ == module.__name__]


def modules_beside(file: Path) -> list[Path]:
    """The file, and the modules in its folder that it imports, directly or through others."""
    found = [file]
    for module in found:
        with contextlib.suppress(SyntaxError, ValueError, OSError):
            beside = (module.with_name(f"{name}.py") for name in imported_modules(module))
            found += [
                path for path in dict.fromkeys(beside) if path.is_file() and path not in found
            ]
    return found


def import_file(path: Path, *, own_name: bool = False) -> ModuleType:
    """Imports a user's file under a prefixed name, so that a `random.py` hides no module.

    With `own_name` the module is named after its file if that name is free, as ryu-manager does.
    The modules beside it can then import it, and get the same module.
    """
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the modules that it keeps beside it
    name = f"miniorbit_app_{path.stem.replace('.', '_')}"
    if own_name and path.stem.isidentifier():
        if getattr(imported := sys.modules.get(path.stem), "__file__", None) == str(path):
            return cast(ModuleType, imported)
        if not imported and getattr(importlib.util.find_spec(path.stem), "origin", "") == str(path):
            name = path.stem
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))  # leaves no __pycache__
    except Exception as error:
        raise cannot_import(path, error) from None
    return module


def cannot_import(file: Path, error: Exception) -> InputError:
    """The error to raise for a file whose import failed."""
    return InputError(f"{file}: cannot be imported:\n{users_traceback([file], error)}")


def users_traceback(files: list[Path], error: Exception) -> str:
    """Formats an error's traceback, from the first call in the user's files if there is one."""
    frames = error.__traceback__
    while frames and Path(frames.tb_frame.f_code.co_filename) not in files:
        frames = frames.tb_next
    if not isinstance(error, SyntaxError):
        frames = frames or error.__traceback__
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
