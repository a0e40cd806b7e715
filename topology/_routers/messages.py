"""What the emulation tells the routers' agent. The agent's answers are those of `ipc.messages`."""

from pathlib import Path
from typing import NamedTuple

from miniorbit.routing.interface._causes import Cause

from ..sandbox.namespaces import RUN_DIR
from .configuration import Design

FOLDER = RUN_DIR / "routers"
"""In the sandbox. It has a folder for each router, with its configuration and its sockets."""
QUESTIONS = FOLDER / "agent.sock"
"""Takes a line with a satellite's number, and answers with its neighbours and routes, as JSON."""
SIGNALLING_KINDS = ("hellos", "link_state")  # `enum router_message` in engine/tables.h


class Setup(NamedTuple):
    """The first message. The agent answers `Listening`, and later `AllJoined`."""

    design: Design
    switch_sockets: list[str]
    tables: tuple[int, ...]
    """The arguments that open the shaper's `Tables`."""
    logs: Path
    terminals: int
    hop_limit: int
    slowdown: float
    overlap_s: float
    """How long a handover lasts."""
    warmup_s: float
    run_s: float


class Ports(NamedTuple):
    """The state of one router's links."""

    up: list[bool]
    costs: list[int]


class Change(NamedTuple):
    """What has changed in the world. The dictionaries have only the satellites concerned."""

    ports: dict[int, Ports]
    attached: dict[int, set[int]]
    """The terminals that a satellite has a beam to."""
    announced: dict[int, set[int]]
    """Those of them that its router announces."""
    of_links: Cause | None
    """Why the links have changed, if they have."""
    of_terminals: dict[int, Cause]
    """Why each of these terminals has moved."""


class Converge(NamedTuple):
    """Starts the daemons. The agent answers `Converged` when their routes are complete."""

    start_s: list[float]
    """When to start each, from now. Real routers' timers are not in step."""
    island: list[int]
    """By satellite: a number that it shares with all the satellites that it can reach."""


class Converged(NamedTuple):
    """The answer to `Converge`."""

    after_s: float
    """The scenario time from the first daemon's start to the last change of a route."""
    routes: int
