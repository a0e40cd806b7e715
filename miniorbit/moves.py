"""Keeps the module paths of earlier releases importable after the modules have moved."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED_MODULES = {
    "routing.idlb.balancer": "routing.reactive.balancer",
    "routing.idlb.last_hop": "routing.reactive.last_hop",
    "routing.idlb.min_cut": "routing.reactive.min_cut",
    "routing.idlb.policy": "routing.reactive.policy",
    "routing.idlb.segments": "routing.reactive.segments",
    "routing.idlb.status": "routing.status",
    "routing.idlb.switching_table": "routing.reactive.switching_table",
}
"""From each old path to the present one, both without the leading `miniorbit.`."""


class MovedModuleFinder:
    """Answers an import of an old path with the very module that is now at the new path."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old_path = name.partition(".")
        loader: Any = self
        return (
            ModuleSpec(name, loader)
            if package == "miniorbit" and old_path in MOVED_MODULES
            else None
        )

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        new_path = MOVED_MODULES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"miniorbit.{new_path}")


def install() -> None:
    """Python asks this finder last, so it costs nothing for modules that are in their place."""
    sys.meta_path.append(MovedModuleFinder())
