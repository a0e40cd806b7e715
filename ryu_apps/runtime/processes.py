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
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from os_ken import cfg

from miniorbit.apps import App
from miniorbit.apps._isolation import seed_global_generators
from miniorbit.apps._reads import Reads
from miniorbit.errors import InputError, InputWarning
from miniorbit.ipc._journal import Journal
from miniorbit.ipc._waiting import make_clock_wait_for_this_thread
from miniorbit.ipc.messages import Failed
from miniorbit.ipc.orders import NEEDS_RYU, ControllerOrders
from miniorbit.ipc.wire import Wire
from miniorbit.routing.interface.knowledge import Knowledge

from . import _host_events, aliases, context, discovery, loading, supervisor
from .connection import use_direct_connections
from .rest import serve_rest

CATCHING_MODULES = ("app_manager", "connection", "processes")  # they log what apps let escape
THREAD_STACK_BYTES = 1 << 20  # os-ken starts a thread for each switch


class StopOnException(logging.Handler):
    """A log handler that fails the run when an app raises an exception that it does not catch.

    Ryu would log the exception and carry on, and the results might then mislead. With `keep_going`
    an ordinary app's exceptions are only counted.
    """

    def __init__(self, level: int = logging.NOTSET, *, keep_going: bool = False) -> None:
        super().__init__(level)
        self._keep_going = keep_going

    def emit(self, record: logging.LogRecord) -> None:
        if "uncaught exception" in str(record.msg):
            text = record.getMessage()
        elif record.exc_info and record.module in CATCHING_MODULES:
            text = "".join(traceback.format_exception(*record.exc_info))
        else:
            return  # the app has dealt with it, and only logs it
        here = context.current()
        if "adapter.py" in text or record.module == "processes":
            here.tell(Failed(text))  # a policy, or the controller's start, has failed
        elif self._keep_going:
            here.counts["app_exceptions"] += 1
        else:
            here.tell(
                Failed(f"{text.rstrip()}\nTo log it and carry on as Ryu does, add --keep-going")
            )


def control(
    cluster: int,
    orders: ControllerOrders,
    knowledge: Knowledge,
    modules: list[str],
    _reads: Reads | None = None,
) -> NoReturn:
    """Runs one cluster's controller in this forked process, and never returns."""
    make_clock_wait_for_this_thread(f"the controller of cluster {cluster}")
    _take_own_poller()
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
    here._run_s, here._warmup_s = orders.scenario.run_s, orders.scenario.warmup_s
    here._flow_classes = orders._flow_classes
    journal = Journal(log)
    knowledge._recorder.keep = journal.record
    if _reads:  # a user's policy
        _reads.on_news = journal.read
        seed_global_generators(orders.scenario.seed, cluster)
    here._absent = set(orders._absent.intersection(knowledge.clusters.members[cluster].tolist()))
    if orders.log_rules:
        here.rule_log = log.with_suffix(".rules").open("a", buffering=1)
    context.set_current(here)
    _set_up_logging(orders)
    try:
        here.wait_for_turn()
        host, port = orders.addresses[cluster]
        cfg.CONF.set_override("ofp_listen_host", host)
        cfg.CONF.set_override("ofp_tcp_listen_port", port)
        manager = loading.load_apps([*modules, supervisor.__name__])
        if loading.facts(manager).uses_topology:
            discovery.announce_host_moves()
        manager.instantiate_apps(**manager.create_contexts())
        if orders._follows_hosts and loading.facts(manager).uses_topology:
            _host_events.add_moved_hosts_again()
        if loading.observes_links():
            here.before_start.append(discovery.Discovery(here).wait_for_all_links)
        if orders.rest_sockets:
            serve_rest(manager, cluster, orders.rest_sockets[cluster])
        here.listen()
    except Exception:
        logging.exception("the controller stopped")
    os._exit(1)


def main(argument: str) -> None:
    """Forks a controller for each cluster, and another whenever a controller is killed.

    `argument` is the file of pickled orders. With `--check`, this only loads the app that is
    pickled on standard input, together with Ryu's options.
    """
    if argument == "--check":
        _check(*pickle.load(sys.stdin.buffer))
        return
    warnings.simplefilter("ignore", InputWarning)  # the user has seen them
    importlib.import_module("os_ken.controller.ofp_handler")
    orders: ControllerOrders = pickle.loads(Path(argument).read_bytes())
    loading.read_options(orders.ryu_arguments)
    with orders.app._isolated(orders.scenario.seed) as reads:
        _fork_controllers(orders, reads)


def _fork_controllers(orders: ControllerOrders, reads: Reads | None) -> NoReturn:
    knowledge = Knowledge(orders.scenario, _names=orders._names)
    modules = loading.app_modules(orders.app)
    for shell in range(len(knowledge.constellation.parts)):
        knowledge.of_shell(shell)  # once, and not in each controller
    use_direct_connections()
    threading.stack_size(THREAD_STACK_BYTES)
    gc.freeze()  # keeps the children from copying, and from scanning, what they share
    clusters, wanted = {}, list(range(knowledge.clusters.count))
    while True:
        for cluster in wanted:
            if not (pid := os.fork()):
                control(cluster, orders, knowledge, modules, reads)
            clusters[pid] = cluster
        pid, status = _wait()
        wanted = [clusters.pop(pid)]
        if os.WIFEXITED(status):
            time.sleep(1)  # let the controller's own error report, if any, arrive first
            sys.exit(f"the controller of cluster {wanted[0]} exited with {os.WEXITSTATUS(status)}")


def _check(app: App, ryu_arguments: Sequence[str]) -> None:
    """Loads the apps without starting them, and prints their pickled AppFacts."""
    answer = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # an app may print while it is imported
    try:
        loading.read_options(ryu_arguments)
        facts = loading.facts(loading.load_apps(loading.app_modules(app)))
    except InputError as error:
        cause = error.__context__
        if isinstance(cause, ImportError) and (cause.name or "").startswith("os_ken."):
            print(f"\n{(cause.name or '').replace('os_ken', 'ryu', 1)}", file=sys.stderr)
            sys.exit(NEEDS_RYU)
        sys.exit(str(error))
    with answer:
        pickle.dump(facts, answer)


def _take_own_poller() -> None:
    """Gives a forked process its own epoll instance for its cooperative threads.

    With the inherited one, every controller would wake for every other controller's messages.
    """
    if aliases.is_cooperative():
        hub = importlib.import_module("eventlet.hubs").get_hub()
        hub.poll.close()
        hub.poll = type(hub.poll)()
        for file in {file for listeners in hub.listeners.values() for file in listeners}:
            hub.register(file, new=True)


def _set_up_logging(orders: ControllerOrders) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s: %(message)s")
    if orders.ryu_arguments:  # Ryu's own options for logging
        root = logging.getLogger()
        ours = list(root.handlers)
        importlib.import_module("os_ken.log").init_log()
        root.handlers = ours + [h for h in root.handlers if type(h) is not logging.StreamHandler]
    logging.getLogger().addHandler(StopOnException(logging.ERROR, keep_going=orders.keep_going))


def _wait() -> tuple[int, int]:
    """Waits for a child. Ryu's green threads replace `os.wait`, with state that forks share."""
    result: tuple[int, int] = importlib.import_module("posix").wait()
    return result
