"""Keeps the module paths and names of earlier releases working after they have moved.

It is at the top of the package because it must be in force before any other module is imported.
"""

import importlib
import pkgutil
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVES = {
    "clock": "ipc.clock",
    "description": "api.description",
    "files.demands:COLUMNS": "files.demand_columns:COLUMNS",
    "files.demands:MBPS": "files.units:MBPS",
    "files.demands:SECONDS": "files.units:SECONDS",
    "files.places:COLUMNS": "files.place_columns:COLUMNS",
    "files.places:UNIT": "files.place_columns:UNIT",
    "files.places:DEGREES": "files.angles:DEGREES",
    "geometry": "api.geometry",
    "plan": "api.plan",
    "routing.idlb.balancer": "routing.reactive.balancer",
    "routing.idlb.last_hop": "routing.reactive.last_hop",
    "routing.idlb.min_cut": "routing.reactive.min_cut",
    "routing.idlb.min_cut:UNITS": "routing.min_cut:UNITS",
    "routing.idlb.policy": "routing.reactive.policy",
    "routing.idlb.segments": "routing.reactive.segments",
    "routing.idlb.status": "routing.status",
    "routing.idlb.switching_table": "routing.reactive.switching_table",
    "runs": "api.runs",
    "ryu_apps.adapter": "ryu_apps.runtime.adapter",
    "ryu_apps.connection": "ryu_apps.runtime.connection",
    "ryu_apps.constellation:note": "ryu_apps.runtime.notices:note",
    "ryu_apps.counters": "ryu_apps.runtime.counters",
    "ryu_apps.flow_counters": "ryu_apps.runtime.flow_counters",
    "ryu_apps.handlers": "ryu_apps.runtime.handlers",
    "ryu_apps.inheritance": "ryu_apps.runtime.takeover",
    "ryu_apps.inheritance:Inheritance": "ryu_apps.runtime.takeover:TakeoverState",
    "ryu_apps.launch": "ryu_apps.runtime.launch",
    "ryu_apps.monitor": "ryu_apps.runtime.monitor",
    "ryu_apps.monitor:AllReplied": "ipc.former_messages:AllReplied",
    "ryu_apps.outlet": "ryu_apps.runtime.outlet",
    "ryu_apps.pipeline": "ryu_apps.runtime.pipeline",
    "ryu_apps.processes": "ryu_apps.runtime.processes",
    "ryu_apps.processes:app_modules": "ryu_apps.runtime.loading:app_modules",
    "ryu_apps.runtime:*": "ryu_apps.runtime.aliases:*",
    "ryu_apps.station": "ryu_apps.runtime.context",
    "ryu_apps.station:Station": "ryu_apps.runtime.context:ControllerContext",
    "ryu_apps.station:settle": "ryu_apps.runtime.context:set_current",
    "ryu_apps.supervisor": "ryu_apps.runtime.supervisor",
    "ryu_apps.table_entries": "ryu_apps.runtime.table_entries",
    "simulator.rule_table": "simulator.former_rule_table",
    "simulator.state:ORDER_WORDS": "simulator.former_rule_table:ORDER_WORDS",
    "space.shells:ALTITUDE_GAP_KM": "space.fixed_gaps:ALTITUDE_GAP_KM",
    "space.shells:ALTITUDE_WINDOW_KM": "space.fixed_gaps:ALTITUDE_WINDOW_KM",
    "space.shells:INCLINATION_GAP_DEG": "space.fixed_gaps:INCLINATION_GAP_DEG",
    "space.shells:NODE_GAP_DEG": "space.fixed_gaps:NODE_GAP_DEG",
    "space.shells:OFF_STATION_KM": "space.planes:OFF_STATION_KM",
    "space.shells:SMALLEST_PLANE": "space.planes:SMALLEST_PLANE",
    "space.shells:SPARE_SPACING": "space.planes:SPARE_SPACING",
    "topology.backend": "topology.switches.backend",
    "topology.capture": "topology.measure.capture",
    "topology.channel": "topology.control.channel",
    "topology.channel:COUNTED": "topology.engine.layout:COUNTED",
    "topology.channel:DETOURED": "topology.engine.layout:DETOURED",
    "topology.channel:FLAGS_OFFSET": "topology.engine.layout:FLAGS_OFFSET",
    "topology.channel:LINK_DOWN": "topology.control.ports:LINK_DOWN",
    "topology.channel:LIVE": "topology.control.ports:LIVE",
    "topology.channel:OPENFLOW_13": "topology.control.ports:OPENFLOW_13",
    "topology.channel:PORT_CHANGE": "topology.control.ports:PORT_CHANGE",
    "topology.channel:PORT_MODIFIED": "topology.control.ports:PORT_MODIFIED",
    "topology.channel:PORT_STATUS": "topology.control.ports:PORT_STATUS",
    "topology.channel:STAMP_OFFSET": "topology.engine.layout:STAMP_OFFSET",
    "topology.control_plane": "topology.control.control_plane",
    "topology.control_plane:check_imports": "topology.control.inspection:check_imports",
    "topology.engine.tables:TRAILER_BYTES": "topology.engine.layout:TRAILER_BYTES",
    "topology.engine.tables:TRAILER_MAGIC": "topology.engine.layout:TRAILER_MAGIC",
    "topology.fidelity": "topology.measure.fidelity",
    "topology.kernel": "topology.switches.kernel",
    "topology.machine": "topology.sandbox.machine",
    "topology.machine:BACKENDS": "topology.switches.choice:BACKENDS",
    "topology.machine:MAX_HOSTS": "topology.switches.choice:MAX_HOSTS",
    "topology.machine:MAX_SATELLITES": "topology.switches.choice:MAX_SATELLITES",
    "topology.machine:choose_backend": "topology.switches.choice:choose_backend",
    "topology.measure:*": "topology.measure.counters:*",
    "topology.network:HOST_SETUP": "topology.hosts:HOST_SETUP",
    "topology.network:MOST_IN_ARP": "topology.hosts:MOST_IN_ARP",
    "topology.nodes:ManagedIntf": "topology.links:ManagedIntf",
    "topology.nodes:ManagedLink": "topology.links:ManagedLink",
    "topology.orbits": "topology.control.orbits",
    "topology.ovs": "topology.switches.ovs",
    "topology.pinger": "topology.traffic.pinger",
    "topology.relay": "topology.control.former_relay",
    "topology.relay:*": "topology.control.relay:*",
    "topology.rule_log": "topology.switches.rule_log",
    "topology.run:INTERACTIVE_GATEWAYS": "world.hosts:INTERACTIVE_GATEWAYS",
    "topology.sandbox:*": "topology.sandbox.namespaces:*",
    "topology.sandbox:hurry": "topology.sandbox.namespaces:raise_priority",
    "topology.steal": "topology.sandbox.stolen_time",
    "topology.traffic:*": "topology.traffic.schedule:*",
    "topology.transfers": "topology.traffic.transfers",
    "topology.trunk": "topology.switches.trunk",
    "topology.userspace": "topology.switches.userspace",
    "topology.visit": "topology.sandbox.exec_command",
    "topology.visit:DOOR": "topology.sandbox.exec_command:RUNNING_FILE",
    "topology.visit:become": "topology.sandbox.exec_command:exec_in_run",
    "topology.visit:open_door": "topology.sandbox.exec_command:allow_exec",
    "wire": "ipc.wire",
    "wire:OPENFLOW_HEADER": "ipc.openflow:OPENFLOW_HEADER",
    "wire:POLL_XID": "ipc.openflow:POLL_XID",
    "wire:Settle": "ipc.messages:Settle",
    "world.sky": "world.shortest_paths",
    "world.sky:Sky": "world.shortest_paths:ShortestPaths",
}
"""From each old place to the present one, both without the leading `miniorbit.`.

A row is for a whole module, or for one `module:name` that was renamed or went elsewhere.
`module:*` is for a module whose path now belongs to a package.
"""


def keep_former_names(module_name: str) -> None:
    """Makes a module answer for the names that `MOVES` lists under this path.

    A module that still has its old path calls this itself. Those that moved need not.
    """
    old_path, module = module_name.removeprefix("miniorbit."), sys.modules[module_name]

    def find(name: str) -> Any:
        place = MOVES.get(f"{old_path}:{name}") or MOVES.get(f"{old_path}:*")
        if place and not name.startswith("_") and not _is_submodule(module, name):
            new_path, _, new_name = place.replace("*", name).partition(":")
            return getattr(importlib.import_module(f"miniorbit.{new_path}"), new_name)
        raise AttributeError(f"module '{module_name}' has no attribute '{name}'")

    vars(module)["__getattr__"] = find


def _is_submodule(module: ModuleType, name: str) -> bool:
    """`from package import name` asks for an attribute first, and only then imports a module."""
    return any(
        found.name == name for found in pkgutil.iter_modules(vars(module).get("__path__", []))
    )


class MovedModuleFinder:
    """Answers an import of an old path with the very module that is now at the new path."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Claims the import if the name is an old path."""
        package, _, old_path = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "miniorbit" and old_path in MOVES else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Lets Python make an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        """Puts the moved module in the place of the empty one."""
        new_path = MOVES[module.__name__.removeprefix("miniorbit.")]
        sys.modules[module.__name__] = importlib.import_module(f"miniorbit.{new_path}")
        keep_former_names(module.__name__)


def install() -> None:
    """Adds the finder. Python asks it last, so it costs nothing for modules in their place."""
    sys.meta_path.append(MovedModuleFinder())
