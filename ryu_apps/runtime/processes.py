"""One controller process per cluster, and a successor for each that is killed.

Everything is imported once and then forked, which is much faster than starting each afresh.
"""

import gc
import importlib
import logging
import os
import pickle
import socket
import sys
import threading
import time
import traceback
import warnings
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from os_ken import cfg
from os_ken.base import app_manager

from miniorbit.apps import App, app_traceback, classes_in, import_file
from miniorbit.errors import InputError, InputWarning
from miniorbit.ipc.messages import Failed
from miniorbit.ipc.orders import ControllerOrders
from miniorbit.ipc.wire import Wire
from miniorbit.routing.knowledge import Knowledge

from . import context, supervisor
from .adapter import PolicyApp
from .connection import use_direct_connections

THREAD_STACK_BYTES = 1 << 20  # os-ken starts a thread for each switch


class StopOnException(logging.Handler):
    """A log handler that fails the run when an app raises an exception.

    Ryu would log the exception and carry on, and the results would then mislead.
    """

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info:
            context.current().tell(Failed("".join(traceback.format_exception(*record.exc_info))))
        elif "uncaught exception" in str(record.msg):
            context.current().tell(Failed(record.getMessage()))


def app_modules(app: App) -> list[str]:
    """Imports the app's parts, and returns the names of modules that each hold a Ryu app."""
    modules, ryu_parts = [], app.ryu_parts
    for part in app.parts:
        if part in ryu_parts:
            module = import_file(part) if isinstance(part, Path) else _import_module(app, part)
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


def _import_module(app: App, name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except Exception as error:
        raise InputError(app_traceback(app, error)) from None


def control(
    cluster: int, orders: ControllerOrders, knowledge: Knowledge, modules: list[str]
) -> NoReturn:
    """Runs one cluster's controller in this forked process, and never returns."""
    log = orders.logs / f"controller{cluster}.log"
    for stream in (sys.stdout, sys.stderr):
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644), stream.fileno())
    log.with_suffix(".pid").write_text(f"{os.getpid()}\n")
    connection = socket.socket(socket.AF_UNIX)
    while connection.connect_ex(orders.wire_socket):
        time.sleep(0.01)
    here = context.ControllerContext(
        cluster, knowledge, orders.directory, orders.trailer_bytes, Wire(connection)
    )
    if orders.log_rules:
        here.rule_log = log.with_suffix(".rules").open("a", buffering=1)
    context.set_current(here)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s: %(message)s")
    logging.getLogger().addHandler(StopOnException(logging.ERROR))
    try:
        here.wait_for_turn()
        host, port = orders.addresses[cluster]
        listen = ["--ofp-listen-host", host, "--ofp-tcp-listen-port", str(port)]
        cfg.CONF(listen, default_config_files=[])
        manager = app_manager.AppManager.get_instance()
        manager.load_apps([*modules, supervisor.__name__])
        manager.instantiate_apps(**manager.create_contexts())
        here.listen()
    except Exception:
        logging.exception("the controller stopped")
    os._exit(1)


def main(argument: str) -> None:
    """Forks a controller for each cluster, and another whenever a controller is killed.

    `argument` is the file of pickled orders. With `--check`, this only imports the app that is
    pickled on standard input.
    """
    if argument == "--check":
        try:
            app_modules(pickle.load(sys.stdin.buffer))
        except InputError as error:
            sys.exit(str(error))
        return
    warnings.simplefilter("ignore", InputWarning)  # the user has seen them
    importlib.import_module("os_ken.controller.ofp_handler")
    orders: ControllerOrders = pickle.loads(Path(argument).read_bytes())
    knowledge, modules = Knowledge(orders.scenario), app_modules(orders.app)
    use_direct_connections()
    threading.stack_size(THREAD_STACK_BYTES)
    gc.freeze()  # keeps the children from copying, and from scanning, what they share
    clusters, wanted = {}, list(range(knowledge.clusters.count))
    while True:
        for cluster in wanted:
            if not (pid := os.fork()):
                control(cluster, orders, knowledge, modules)
            clusters[pid] = cluster
        pid, status = _wait()
        wanted = [clusters.pop(pid)]
        if os.WIFEXITED(status):
            time.sleep(1)  # let the controller's own error report, if any, arrive first
            sys.exit(f"the controller of cluster {wanted[0]} exited with {os.WEXITSTATUS(status)}")


def _wait() -> tuple[int, int]:
    """Waits for a child. Ryu's green threads replace `os.wait`, with state that forks share."""
    result: tuple[int, int] = importlib.import_module("posix").wait()
    return result
