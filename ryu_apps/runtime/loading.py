"""Does what ryu-manager does before it starts apps: reads its options, and loads the apps."""

import contextlib
import importlib
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from os_ken import cfg
from os_ken.base import app_manager

from miniorbit.apps import App, app_traceback, classes_in, import_file
from miniorbit.errors import InputError
from miniorbit.ipc.orders import AppFacts

from . import aliases
from .adapter import PolicyApp

LOOPBACK = "127.0.0.1"
OPTION_MODULES = ("log", "flags", "controller.ofp_handler", "topology.switches", "app.wsgi")
OWN_OPTIONS = ("ofp_listen_host", "ofp_tcp_listen_port", "ofp_ssl_listen_port", "ctl_privkey")
SERVICES_OF_APIS = {"topology.api": "topology.switches", "app.ofctl.api": "app.ofctl.service"}


def read_options(arguments: Sequence[str]) -> None:
    """Parses ryu-manager's options. Raises InputError for any that cannot take effect."""
    for name in OPTION_MODULES if arguments or aliases.is_cooperative() else ():
        with contextlib.suppress(ImportError):  # os-ken has no `app.wsgi`
            importlib.import_module(f"os_ken.{name}")
    cfg.CONF.register_cli_opt(cfg.StrOpt("user-flags"))
    if "wsapi_port" not in cfg.CONF:  # `facts` then finds that there is no REST interface
        cfg.CONF.register_cli_opts([cfg.IntOpt("wsapi-port"), cfg.StrOpt("wsapi-host")])
    for argument in arguments:
        if argument.startswith("--user-flags="):
            import_file(Path(argument.partition("=")[2]).resolve())
    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):
            cfg.CONF(list(arguments), prog="Ryu", default_config_files=[])
    except SystemExit:
        raise InputError(complaints.getvalue().strip().rpartition("\n")[2]) from None
    except Exception as error:
        raise InputError(f"Ryu's options: {error}") from None
    # An app may register command-line options when it is imported, which is too late for those.
    cfg.CONF.register_cli_opt, cfg.CONF.register_cli_opts = (
        cfg.CONF.register_opt,
        cfg.CONF.register_opts,
    )
    for name in (*OWN_OPTIONS, "wsapi_host"):
        if _is_given(name) and cfg.CONF[name] not in (LOOPBACK, "localhost"):
            raise InputError(
                f"Ryu's option {name} cannot be set: miniorbit connects the switches itself, "
                "and serves REST on loopback only"
            )


def app_modules(app: App) -> list[str]:
    """Imports the app's parts, and returns the names of modules that each hold a Ryu app."""
    modules, ryu_parts = [], app.ryu_parts
    for part in app.parts:
        if part in ryu_parts:
            module = _import_ryu_app(app, part)
        elif isinstance(part, str):
            module = importlib.import_module(f"..{part.replace('-', '_')}", __package__)
        else:
            module = sys.modules["miniorbit_policy_app"] = ModuleType("miniorbit_policy_app")
            members = {"policy": app.policy(), "__module__": module.__name__}
            vars(module)["UserPolicyApp"] = type("UserPolicyApp", (PolicyApp,), members)
        if not classes_in(module, app_manager.OSKenApp):
            raise InputError(f"{part}: defines no Ryu app")
        modules.append(module.__name__)
    return modules


def load_apps(modules: Sequence[str]) -> Any:
    """Returns Ryu's app manager, with the classes of these apps and of the services they need."""
    manager = app_manager.AppManager.get_instance()
    # Ryu finds out who needs an API's service from the stack, which our aliases confuse.
    services = [f"os_ken.{needed}" for api, needed in SERVICES_OF_APIS.items() if _imported(api)]
    services += ["os_ken.topology.switches"] * observes_links()
    manager.load_apps([*modules, *services])
    # A service may be named under both runtimes' names, or be another app's context as well.
    seen = set(manager.contexts_cls.values())
    for name, app_class in list(manager.applications_cls.items()):
        if app_class in seen:
            del manager.applications_cls[name]
        seen.add(app_class)
    return manager


def observes_links() -> bool:
    """Whether link discovery is on, by `--observe-links` or by the app's own doing."""
    return "observe_links" in cfg.CONF and bool(cfg.CONF.observe_links)


def facts(manager: Any) -> AppFacts:
    """What the emulation needs to know about the loaded apps."""
    classes = [*manager.applications_cls.values(), *manager.contexts_cls.values()]
    has_rest = any(found.__name__ == "WSGIApplication" for found in classes)
    if _is_given("wsapi_port") and not has_rest:
        raise InputError("--wsapi-port: no app has a REST interface")
    return AppFacts(
        uses_topology=any(found.__module__.endswith(".topology.switches") for found in classes),
        observes_links=observes_links(),
        rest_port=cfg.CONF.wsapi_port if has_rest else None,
    )


def _is_given(option: str) -> bool:
    source = cfg.CONF.get_location(option) if option in cfg.CONF else None
    return bool(source and source.location.is_user_controlled)


def _imported(name: str) -> bool:
    return f"os_ken.{name}" in sys.modules or f"ryu.{name}" in sys.modules


def _import_ryu_app(app: App, part: str | Path) -> ModuleType:
    if isinstance(part, Path):
        return import_file(part, own_name=True)
    if "" not in sys.path:
        sys.path.append("")  # a dotted name may be a package in the working directory
    try:
        return importlib.import_module(part)
    except Exception as error:
        raise InputError(app_traceback(app, error)) from None
