"""Finds the app that `--app` names."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, cast

from miniorbit.apps._isolation import import_once, isolated
from miniorbit.apps._reads import Reads
from miniorbit.apps.importing import (
    cannot_import,
    classes_in,
    imported_modules,
    modules_beside,
    users_traceback,
)
from miniorbit.errors import InputError, suggest
from miniorbit.routing import Policy
from miniorbit.routing.idlb import PlainIdlb, PublishedIdlb
from miniorbit.routing.interface._parameters import Parameter, declared, entries
from miniorbit.routing.reactive import ReactiveIdlb
from miniorbit.routing.simple_policies._sspf import Sspf
from miniorbit.routing.simple_policies.central import Central
from miniorbit.routing.simple_policies.elb import Elb
from miniorbit.routing.simple_policies.minhop import MinHop
from miniorbit.routing.simple_policies.spf import Spf

BUILT_IN: dict[str, type[Policy]] = {
    "idlb": PublishedIdlb,
    "idlb-plain": PlainIdlb,
    "idlb-reactive": ReactiveIdlb,
    "spf": Spf,
    "sspf": Sspf,
    "minhop": MinHop,
    "elb": Elb,
    "central": Central,
}
_PROTOCOLS = ("ospf", "isis")
"""The apps in which each satellite runs a routing daemon, and there are no controllers."""
MODULE = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+")
RYU_MODULES = re.compile(r"(ryu|os_ken|miniorbit\.ryu_apps)\b")

AppName = str | Path | type[Policy] | Sequence[str | Path | type[Policy]]


class _Needs(NamedTuple):
    """What an import of the app's policy on trial has shown."""

    settings: Mapping[str, object]
    parameters: dict[str, Parameter]
    untyped: set[str]
    """The entries of the class's `parameters` that no scenario can set."""
    files: list[str]
    """The paths that the import has read, below the policy's folder."""
    trials: dict[str, list[str]]
    """The same for the policy's constructor, by the settings with which it has been tried."""


@dataclass(frozen=True)
class App:
    """What each controller loads: at most one routing policy, and any ordinary Ryu apps."""

    name: str
    parts: tuple[str | Path, ...]
    """Built-in names, files, and modules of Ryu apps."""

    @classmethod
    def find(cls, wanted: AppName) -> "App":
        """The app for a name, a file or a class. Several are a list, or are joined with `+`."""
        if isinstance(wanted, str) and not Path(wanted).is_file():
            wanted = wanted.split("+")
        is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        parts = tuple(map(_find_part, cast(Iterable[object], wanted if is_list else [wanted])))
        names = [p.stem if isinstance(p, Path) else p.rpartition(".")[2] for p in parts]
        if len(set(names)) < len(names):
            raise InputError(f"apps that are loaded together need different names: {names}")
        if len(parts) > 1 and (protocol := next((p for p in parts if p in _PROTOCOLS), None)):
            raise InputError(
                f"{protocol} runs no controller, so no other app can be loaded with it"
            )
        return cls("+".join(names), parts)

    @property
    def _protocol(self) -> str | None:
        """`ospf` or `isis`, if real routers take the controllers' place."""
        return next((name for name in _PROTOCOLS if name in self.parts), None)

    @property
    def files(self) -> list[Path]:
        """The parts that are Python files."""
        return [part for part in self.parts if isinstance(part, Path)]

    @property
    def ryu_parts(self) -> list[str | Path]:
        """The parts that are Ryu apps.

        Only the controllers import these parts, because their Python may have another Ryu.
        """
        return [p for p in self.parts if (_uses_ryu(p) if isinstance(p, Path) else "." in p)]

    def policy(self) -> type[Policy] | None:
        """Loads the app's routing policy; None if there are only Ryu apps, or routers."""
        if self._protocol:
            return None
        ryu_parts = self.ryu_parts
        found = [_policy_of(part) for part in self.parts if part not in ryu_parts]
        if len(found) > 1:
            raise InputError(f"{self.name}: a controller can run only one routing policy")
        return found[0] if found else None

    def settings(self) -> Mapping[str, object]:
        """The scenario keys that the app's policy needs, as for `--set`."""
        return policy.settings if (policy := self.policy()) else {}

    @property
    def _policy_file(self) -> Path | None:
        """The file of a user's policy. None for a built-in policy, and for Ryu apps."""
        ryu_parts = self.ryu_parts
        return next((file for file in self.files if file not in ryu_parts), None)

    def _isolated(
        self, seed: int | None = None, *, fully: bool = True
    ) -> AbstractContextManager[Reads | None]:
        """A `with` block that undoes what a user's policy changes. `isolated` has the details."""
        file = self._policy_file
        return isolated(file, seed, fully=fully) if file else nullcontext()

    @cached_property
    def _needs(self) -> _Needs:
        with self._isolated(seed=0) as reads:
            policy: Any = self.policy() or Policy
            parameters = declared(policy)
        untyped = entries(policy).keys() - parameters.keys()
        return _Needs(policy.settings, parameters, untyped, list(reads.files) if reads else [], {})

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "parts": self.parts}  # `_needs` may hold a user's types


def _find_part(wanted: object) -> str | Path:
    if isinstance(wanted, type) and issubclass(wanted, Policy):
        from miniorbit.apps._classes import store  # only this needs cloudpickle

        return next((name for name, c in BUILT_IN.items() if c is wanted), None) or store(wanted)
    if not isinstance(wanted, str | os.PathLike):
        raise InputError(
            f"{wanted!r:.80} is no app; give a name, a file, or a subclass of "
            "miniorbit.routing.Policy itself. A Ryu app must be given as its file or module"
        )
    text = str(wanted).strip()
    if text.endswith(".py"):
        if not Path(text).is_file():
            raise InputError(f"{text}: no such file")
        return Path(text).resolve()
    if text not in (names := [*BUILT_IN, *_PROTOCOLS]) and not MODULE.fullmatch(text):
        raise InputError(f"there is no app '{text}'; {suggest(text, names)}")
    return text


def _uses_ryu(file: Path) -> bool:
    try:
        direct = imported_modules(file)
        if any(map(RYU_MODULES.match, direct)):
            return True
        if any(name.startswith("miniorbit.routing") for name in direct):
            return False
        names = (name for module in modules_beside(file) for name in imported_modules(module))
        return any(map(RYU_MODULES.match, names))
    except (SyntaxError, ValueError, OSError) as error:
        raise cannot_import(file, error) from None


def _policy_of(part: str | Path) -> type[Policy]:
    if isinstance(part, str):
        return BUILT_IN[part]
    if not (defined := classes_in(import_once(part), Policy)):
        raise InputError(f"{part}: defines neither a miniorbit.routing.Policy nor a Ryu app")
    return defined[-1]


def app_traceback(app: App, error: Exception) -> str:
    """The message for an exception in an app, with the traceback from the user's code on."""
    return f"{app.name} failed:\n{users_traceback(app.files, error)}"
