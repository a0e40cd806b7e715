"""Keeps a user's policy from leaving anything behind in the process that runs it.

Apps in a comparison run one after the other in one process. Without this, the first app's patches,
the modules beside it and its draws of random numbers would change the next app's results.
"""

import importlib.util
import os
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

import numpy as np

from miniorbit.apps._patches import Snapshot
from miniorbit.apps._reads import Reads, watching
from miniorbit.apps._sources import imports_of, is_users, own_modules
from miniorbit.apps.importing import import_file

_imported: list[dict[Path, ModuleType]] = []  # for each `isolated` block that is under way


def import_once(file: Path) -> ModuleType:
    """Imports a user's file. Within an `isolated` block, only the first call runs the file."""
    modules = _imported[-1] if _imported else {}
    if file not in modules:
        modules[file] = import_file(file)
    return modules[file]


def seed_global_generators(*seeds: int) -> None:
    """Seeds `random` and `numpy.random`, so that a policy that draws from those can be repeated."""
    words = np.random.SeedSequence(seeds).generate_state(4)
    random.seed(words.tobytes())
    np.random.seed(words)


@contextmanager
def isolated(file: Path, seed: int | None = None, *, fully: bool = True) -> Iterator[Reads]:
    """Lets a `with` block import and run the policy in this file, and then undoes its changes.

    The block gets the record of what the policy reads. Unless `fully` is set, the policy's changes
    stay in those of its modules that the calling program has imported too.
    """
    modules = own_modules(file)
    reads, finder = Reads(modules), _OwnModules(modules)
    _import_what_it_may_patch(modules)
    with ExitStack() as stack:
        stack.enter_context(_own_imports(finder, reads))
        shared = [n for n in list(sys.modules) if fully and n.partition(".")[0] in finder.names]
        stack.callback(Snapshot(shared).restore)
        stack.callback(_restore_environment, dict(os.environ))
        stack.callback(os.chdir, Path.cwd())
        if seed is not None:
            stack.callback(random.setstate, random.getstate())
            stack.callback(np.random.set_state, np.random.get_state())
            seed_global_generators(seed)
        _imported.append({})
        stack.callback(_imported.pop)
        stack.enter_context(watching(reads))
        yield reads


class _OwnModules:
    """An import finder that prefers the modules beside a policy to other users' files.

    Python's own modules and installed packages still come first.
    """

    def __init__(self, modules: list[Path]) -> None:
        self.folder = folder = modules[0].parent
        tops = {module.relative_to(folder).parts[0].removesuffix(".py") for module in modules[1:]}
        self.names = {name for name in tops if not _is_library(name)}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self.names:
            return None
        for file in (self.folder / name / "__init__.py", self.folder / f"{name}.py"):
            if file.is_file():
                return importlib.util.spec_from_file_location(name, file)
        package = ModuleSpec(name, None, is_package=True)  # a folder without __init__.py
        package.submodule_search_locations = [str(self.folder / name)]
        return package


def _is_library(name: str) -> bool:
    origin = getattr(PathFinder.find_spec(name), "origin", None)
    return name in (*sys.stdlib_module_names, "miniorbit") or bool(origin and not is_users(origin))


@contextmanager
def _own_imports(finder: _OwnModules, reads: Reads) -> Iterator[None]:
    """Has the policy's modules imported from its own folder, and forgets them afterwards."""
    hidden = {
        name: sys.modules.pop(name)
        for name, module in list(sys.modules.items())
        if (top := name.partition(".")[0]) in finder.names
        and _place_of(module).removesuffix(".py") != str(finder.folder / top)
        and not Path(_place_of(module)).is_relative_to(finder.folder / top)
    }
    before, path, wrote_no_bytecode = set(sys.modules), list(sys.path), sys.dont_write_bytecode
    sys.meta_path.insert(0, finder)
    sys.dont_write_bytecode = True  # a stored run's folder stays as it is
    try:
        yield
    finally:
        sys.dont_write_bytecode = wrote_no_bytecode
        sys.meta_path.remove(finder)
        added = [Path(entry).resolve() for entry in sys.path if entry not in path]
        sys.path[:] = path
        for name in sorted(sys.modules.keys() - before):
            place = Path(_place_of(sys.modules[name]) or os.devnull).resolve()
            is_near = any(map(place.is_relative_to, (finder.folder, *added)))
            if is_near and is_users(place) and place.suffix in (".py", ""):
                del sys.modules[name]
                if not name.startswith("miniorbit_app_"):
                    reads.note("read", str(place))
        sys.modules.update(hidden)


def _place_of(module: object) -> str:
    """A module's file, or the folder of a package that has none, or else nothing."""
    with suppress(Exception):
        members = object.__getattribute__(module, "__dict__")
        return str(members.get("__file__") or next(iter(members["__path__"])))
    return ""


def _import_what_it_may_patch(modules: list[Path]) -> None:
    """A patch can be undone only in a module that was imported before the policy."""
    for dots, name in {found for module in modules for found in imports_of(module)}:
        if not dots and name.partition(".")[0] in ("miniorbit", "networkx"):
            with suppress(Exception):  # a name within a module, whose module is now imported
                importlib.import_module(name)


def _restore_environment(before: dict[str, str]) -> None:
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update({name: old for name, old in before.items() if os.environ.get(name) != old})
