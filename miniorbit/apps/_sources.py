"""Reads an app's source, without running it, to find the modules and data files that it uses."""

import ast
import contextlib
import glob
import importlib.util
import os
import sysconfig
from collections.abc import Iterator
from functools import cache
from pathlib import Path

WRITING_CALLS = {"write_text", "write_bytes", "save", "savez", "savetxt", "savefig", "to_csv"}
LONGEST_NAME = 200


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    for package in ("miniorbit", "miniorbit.topology", "miniorbit.ryu_apps"):
        spec = importlib.util.find_spec(package)
        folders += (spec and spec.submodule_search_locations) or ()
    return tuple(f"{form}{os.sep}" for f in folders for form in {f, os.path.realpath(f)})


def is_users(file: str | Path) -> bool:
    """Whether a file is no part of Python, of miniorbit or of an installed package."""
    is_installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not (is_installed or str(file).startswith(("<frozen", *_library_folders())))


def imports_of(module: Path) -> Iterator[tuple[int, str]]:
    """Each dotted name that a module may import, with the number of dots before it."""
    for node in ast.walk(_parse(module)):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.level, f"{node.module or ''}.{a.name}") for a in node.names)


def own_modules(file: Path) -> list[Path]:
    """The file, and the modules in or below its folder that it imports, directly or not."""
    found = [file]
    for module in found:
        for dots, name in imports_of(module):
            place = module.parents[min(dots, len(module.parents)) - 1] if dots else file.parent
            for part in filter(None, name.split(".")):
                place = place / part
                for path in (place / "__init__.py", place.with_name(f"{part}.py")):
                    is_new = path not in found and path.is_relative_to(file.parent)
                    if is_new and os.path.isfile(path) and is_users(path):  # noqa: PTH113
                        found.append(path)
    return found


def named_files(modules: list[Path]) -> list[Path]:
    """The files in or below the first module's folder whose names stand in these modules.

    A name may be relative to a folder that is named too, as in `HERE / "data" / "a.json"`. An
    f-string stands for all files that it fits, but `f"{name}.json"` only within such a folder.
    """
    top, found = modules[0].parent, set()
    patterns = {pattern for module in modules for pattern in _patterns(_parse(module))}
    names = {p for p in patterns if 0 < len(p) < LONGEST_NAME and _stays_below(p)}
    folders = list(dict.fromkeys(module.parent for module in modules))
    for folder in folders:
        for name in sorted(names):
            if folder == top and name.startswith("*") and not name.partition(".")[0].strip("*"):
                continue
            for match in glob.glob(name, root_dir=folder):  # noqa: PTH207  (skips hidden files)
                path = folder / match
                if path.is_file():
                    found.add(path)
                elif "*" not in name and not path.is_symlink() and path not in folders:
                    folders.append(path)
    return sorted(filter(is_users, found))


def _stays_below(name: str) -> bool:
    has_letters = any(map(str.isalnum, name)) and name.isprintable()
    return has_letters and not any(part[:1] in ("", ".") for part in name.rstrip("/").split("/"))


def _patterns(node: ast.AST) -> Iterator[str]:
    """Each string in the code as a glob pattern, but for defaults and files that are written."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield glob.escape(node.value)
    elif isinstance(node, ast.JoinedStr):
        parts = (glob.escape(str(p.value)) if type(p) is ast.Constant else "*" for p in node.values)
        if "." in (pattern := "".join(parts)):
            yield pattern.removeprefix("*/")
    elif not (_writes(node) or _declares_parameters(node)):
        for child in ast.iter_child_nodes(node):
            yield from _patterns(child)


def _writes(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        return False
    name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
    arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
    modes = {a.value for a in arguments if isinstance(a, ast.Constant)}
    return name in WRITING_CALLS or (name == "open" and bool(modes & {"w", "a", "wb", "ab"}))


def _declares_parameters(node: ast.AST) -> bool:
    targets = getattr(node, "targets", None) or [getattr(node, "target", None)]
    is_table = isinstance(getattr(node, "value", None), ast.Dict)
    return is_table and any(getattr(target, "id", None) == "parameters" for target in targets)


def _parse(module: Path) -> ast.AST:
    with contextlib.suppress(SyntaxError, ValueError, OSError):  # the import will report it
        return ast.parse(module.read_bytes(), str(module))
    return ast.Module([], [])
