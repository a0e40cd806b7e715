"""Finds the app that `--app` names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from miniorbit.apps.importing import (
    cannot_import,
    classes_in,
    import_file,
    imported_modules,
    modules_beside,
    users_traceback,
)
from miniorbit.errors import InputError, suggest
from miniorbit.routing import Policy
from miniorbit.routing.idlb import PlainIdlb, PublishedIdlb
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
MODULE = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+")
RYU_MODULES = re.compile(r"(ryu|os_ken|miniorbit\.ryu_apps)\b")

AppName = str | Path | Sequence[str | Path]


@dataclass(frozen=True)
class App:
    """What each controller loads: at most one routing policy, and any ordinary Ryu apps."""

    name: str
    parts: tuple[str | Path, ...]
    """Built-in names, files, and modules of Ryu apps."""

    @classmethod
    def find(cls, wanted: AppName) -> "App":
        """The app for a name or a file. Several are given as a list, or joined with `+`."""
        if isinstance(wanted, str) and not Path(wanted).is_file():
            wanted = wanted.split("+")
        parts = tuple(map(_find_part, [wanted] if isinstance(wanted, str | Path) else wanted))
        names = [p.stem if isinstance(p, Path) else p.rpartition(".")[2] for p in parts]
        if len(set(names)) < len(names):
            raise InputError(f"apps that are loaded together need different names: {names}")
        return cls("+".join(names), parts)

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
        """Loads the app's routing policy; None if there are only Ryu apps."""
        ryu_parts = self.ryu_parts
        found = [_policy_of(part) for part in self.parts if part not in ryu_parts]
        if len(found) > 1:
            raise InputError(f"{self.name}: a controller can run only one routing policy")
        return found[0] if found else None

    def settings(self) -> Mapping[str, object]:
        """The scenario keys that the app's policy needs, as for `--set`."""
        return policy.settings if (policy := self.policy()) else {}


def _find_part(wanted: str | Path) -> str | Path:
    text = str(wanted).strip()
    if text.endswith(".py"):
        if not Path(text).is_file():
            raise InputError(f"{text}: no such file")
        return Path(text).resolve()
    if text not in BUILT_IN and not MODULE.fullmatch(text):
        raise InputError(f"there is no app '{text}'; {suggest(text, BUILT_IN)}")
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
    if not (defined := classes_in(import_file(part), Policy)):
        raise InputError(f"{part}: defines neither a miniorbit.routing.Policy nor a Ryu app")
    return defined[-1]


def app_traceback(app: App, error: Exception) -> str:
    """The message for an exception in an app, with the traceback from the user's code on."""
    return f"{app.name} failed:\n{users_traceback(app.files, error)}"
