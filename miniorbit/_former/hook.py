"""Makes Python's imports follow the table of moves, so that no other module needs to know of it."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from miniorbit._former.moves import MOVES

OLD_PATHS = {f"miniorbit.{old}" for old in MOVES if ":" not in old}
"""The modules that have moved as a whole."""
LOST_A_NAME = {
    *(f"miniorbit.{old.partition(':')[0]}" for old in MOVES if ":" in old),
    *(path.rpartition(".")[0] for path in OLD_PATHS),
}
"""The modules from which a name has moved away, and the packages from which a module has."""


def install() -> None:
    """Puts the table in force, both for later imports and for the modules imported so far."""
    if not any(isinstance(finder, MovedModuleFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, MovedModuleFinder())
        for module_name in LOST_A_NAME & sys.modules.keys():
            keep_former_names(module_name)


def keep_former_names(module_name: str) -> None:
    """Makes an imported module answer for the names that `MOVES` lists under this path.

    Python calls a module's `__getattr__` only for a name that the module lacks, so its present
    names cost no more than before. A `__getattr__` that the module already has gets the rest.
    """
    old_path, module = module_name.removeprefix("miniorbit."), sys.modules[module_name]
    find_other = vars(module).get("__getattr__")

    def find(name: str) -> Any:
        if f"{module_name}.{name}" in OLD_PATHS:
            return importlib.import_module(f"{module_name}.{name}")
        place = MOVES.get(f"{old_path}:{name}") or MOVES.get(f"{old_path}:*")
        if place and not name.startswith("_") and not _is_submodule(module, name):
            new_path, _, new_name = place.replace("*", name).partition(":")
            return getattr(importlib.import_module(f"miniorbit.{new_path}"), new_name)
        if find_other:
            return find_other(name)
        raise AttributeError(f"module '{module_name}' has no attribute '{name}'")

    vars(module)["__getattr__"] = find


def _is_submodule(module: ModuleType, name: str) -> bool:
    """`from package import name` asks for an attribute first, and only then imports a module."""
    import pkgutil  # here, because most processes never need it

    return any(
        found.name == name for found in pkgutil.iter_modules(vars(module).get("__path__", []))
    )


class MovedModuleFinder:
    """Answers an import of an old path with the very module that is now at the new path.

    Python asks this finder first. For a module that the table does not mention, the cost is two
    look-ups in a set.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Claims the import of an old path, or of a module that has lost a name."""
        if name in OLD_PATHS:
            loader: Any = self
            return ModuleSpec(name, loader)
        if name in LOST_A_NAME:
            for finder in sys.meta_path:
                if isinstance(finder, MovedModuleFinder) or not hasattr(finder, "find_spec"):
                    continue
                if spec := finder.find_spec(name, path, target):
                    loader = _NameKeepingLoader(spec.loader)
                    spec.loader = loader
                    return spec
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Lets Python make an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        """Puts the moved module in the place of the empty one."""
        new_path = MOVES[module.__name__.removeprefix("miniorbit.")]
        sys.modules[module.__name__] = importlib.import_module(f"miniorbit.{new_path}")
        if module.__name__ in LOST_A_NAME:
            keep_former_names(module.__name__)


class _NameKeepingLoader:
    """Loads a module with Python's usual loader, and then adds the module's former names."""

    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        module.__loader__ = module.__spec__.loader = self._usual
        self._usual.exec_module(module)
        keep_former_names(module.__name__)
