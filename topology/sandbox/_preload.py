"""Loads miniorbit's small C libraries into the programs of a run."""

from pathlib import Path

from .namespaces import RUN_DIR

CLOCK_PAGE = RUN_DIR / "clock"  # CLOCK_PAGE_FILE in engine/run_clock.h
# LD_PRELOAD cannot hold a path with a space, so it names these links in the sandbox.
CLOCK_LINK, SWITCH_LINK = RUN_DIR / "clock.so", RUN_DIR / "switch.so"
SOURCES = {CLOCK_LINK: "sandbox/_follow_clock*.so", SWITCH_LINK: "switches/_idle_sockets*.so"}
ROUTER_LINK = RUN_DIR / "router.so"  # the clock's library: routers need it under a steady clock too
SOURCES[ROUTER_LINK] = SOURCES[CLOCK_LINK]


def built_library(link: Path) -> Path | None:
    """The compiled library that belongs behind one of the links, if it was built."""
    return next(Path(__file__).parents[1].glob(SOURCES[link]), None)


def offer(sandbox_pid: int, link: Path) -> None:
    """Makes a library available in a sandbox, if it was built."""
    if (library := built_library(link)) and not _outside(sandbox_pid, link).is_symlink():
        _outside(sandbox_pid, link).symlink_to(library)


def preloading(sandbox_pid: int, *further: Path) -> list[str]:
    """The words to put before a command, so that it follows the run's clock if that can wait.

    The `further` libraries are loaded too, if they were offered.
    """
    links = [link for link in (*further, CLOCK_LINK) if _outside(sandbox_pid, link).is_symlink()]
    return ["env", f"LD_PRELOAD={':'.join(map(str, links))}"] if links else []


def _outside(sandbox_pid: int, inside: Path) -> Path:
    return Path(f"/proc/{sandbox_pid}/root{inside}")
