"""Makes Ryu and os-ken answer to each other's names, so that an app runs on either unchanged."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

RENAMED = (
    ("base.app_manager", "RyuApp", "OSKenApp"),
    ("exception", "RyuException", "OSKenException"),
)


class _Alias(MetaPathFinder, Loader):
    def __init__(self, alias: str, real: str) -> None:
        self._alias, self._real = alias, real

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname.partition(".")[0] == self._alias else None

    def exec_module(self, module: ModuleType) -> None:
        real_name = self._real + module.__name__.removeprefix(self._alias)
        sys.modules[module.__name__] = importlib.import_module(real_name)


def is_cooperative() -> bool:
    """Whether this process runs cooperative threads, as it does for every ordinary app."""
    return "eventlet.wsgi" in sys.modules


def use(runtime: str) -> None:
    """Selects the runtime, `os_ken` or `ryu`, and makes the other name an alias for it.

    `os_ken_green` is os-ken with Ryu's cooperative threads, which ordinary apps expect.

    Call it before anything imports either package, or the socket module.
    """
    if runtime != "os_ken":
        warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")
        eventlet = importlib.import_module("eventlet")
        eventlet.monkey_patch()
        vars(importlib.import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())
    if runtime == "os_ken_green":
        importlib.import_module(f"{__package__}.green_threads").install()
        runtime = "os_ken"
    for module_name, *names in RENAMED:  # app_manager first, to avoid os-ken's import cycle
        members = vars(importlib.import_module(f"{runtime}.{module_name}"))
        members |= dict.fromkeys(names, next(members[name] for name in names if name in members))
    sys.meta_path.insert(0, _Alias("ryu" if runtime == "os_ken" else "os_ken", runtime))
