"""Undoes what an app has changed in modules and classes that are not its own."""

import sys
from collections.abc import Collection
from types import FunctionType, ModuleType
from typing import Any

from miniorbit.apps._sources import is_users

# These keep records of processes and servers, which must outlive a run.
STATEFUL = ("miniorbit.topology", "miniorbit.live", "miniorbit._former", "miniorbit.apps._")
ABSENT: Any = object()


class Snapshot:
    """The attributes of modules and classes at one moment.

    For miniorbit and the `shared` modules it covers every attribute of a module and its classes,
    and the items of such lists, sets and dictionaries. In other libraries, which change their own
    globals as they work, it covers only functions that a user's function has replaced.
    """

    def __init__(self, shared: Collection[str]) -> None:
        self._ours: list[tuple[Any, dict[str, Any]]] = []
        self._others: list[tuple[dict[str, Any], dict[str, Any]]] = []
        self._containers: list[tuple[Any, Any]] = []
        for name, module in list(sys.modules.items()):
            if not issubclass(type(module), ModuleType) or name == "__main__":
                continue
            members = object.__getattribute__(module, "__dict__")  # does not wake a lazy module
            if name.startswith("miniorbit.") or name in shared:
                classes = [c for c in members.values() if isinstance(c, type)]
                for owner in (module, *(c for c in classes if c.__module__ == name)):
                    self._remember(owner, with_items=not name.startswith(STATEFUL))
            else:
                self._others.append((members, dict(members)))

    def _remember(self, owner: Any, *, with_items: bool) -> None:
        self._ours.append((owner, before := dict(vars(owner))))
        for name, value in before.items() if with_items else ():
            if issubclass(type(value), list | set | dict) and not name.startswith("__"):
                self._containers.append((value, value.copy()))

    def restore(self) -> None:
        """Puts everything back as it was."""
        if sum(_restore(owner, before) for owner, before in self._ours):
            for _, before in self._ours:  # a cache may hold what the patched code worked out
                for value in before.values():
                    if hasattr(type(value), "cache_clear"):
                        value.cache_clear()
        for container, items in self._containers:
            if type(container) is list:
                container[:] = items
            elif not _has_items(container, items):
                container.clear()
                (container.extend if isinstance(container, list) else container.update)(items)
        for members, before in self._others:
            for name, old in before.items():
                new = members.get(name)
                is_function = new is not old and type(new) is FunctionType and callable(old)
                if is_function and new and is_users(new.__code__.co_filename):
                    members[name] = old


def _has_items(container: Any, items: Any) -> bool:
    if isinstance(container, dict):
        return len(container) == len(items) and all(
            container.get(key, ABSENT) is value for key, value in items.items()
        )
    return isinstance(container, set) and container == items


def _restore(owner: Any, before: dict[str, Any]) -> bool:
    """Gives a module or a class its earlier attributes, and returns whether any had changed."""
    now, has_changed = dict(vars(owner)), False
    for name in now.keys() | before.keys():
        old, new = before.get(name, ABSENT), now.get(name, ABSENT)
        if old is new or (name.startswith("__") and not callable(new)):
            continue  # Python and pydantic keep caches under such names
        if old is not ABSENT:
            setattr(owner, name, old)
        elif isinstance(owner, type) or not owner.__name__.startswith("miniorbit."):
            delattr(owner, name)
        else:
            continue  # a submodule or a former name, which has been imported meanwhile
        has_changed = True
    return has_changed
