"""Lets the programs of a run find its hosts by name."""

from collections.abc import Mapping
from pathlib import Path

from miniorbit.errors import RunError, caution
from miniorbit.ground.addresses import ip

from .namespaces import RUN_DIR, Sandbox

HOSTS_FILE = Path("/etc/hosts")


def publish_names(sandbox: Sandbox, names: Mapping[int, str]) -> None:
    """Makes the hosts' names resolve. Call it before the hosts start, which copy the mounts.

    A file is mounted over /etc/hosts, but only in the run's own mount namespace.
    """
    ours = "".join(f"{ip(n)} {name}\n" for n, name in names.items() if name != "localhost")
    try:
        sandbox.path(RUN_DIR / "hosts").write_bytes(ours.encode() + HOSTS_FILE.read_bytes())
        sandbox.path(RUN_DIR / "hosts").chmod(0o644)
        sandbox.run(["mount", "--no-mtab", "--bind", str(RUN_DIR / "hosts"), str(HOSTS_FILE)])
    except (OSError, RunError) as error:
        caution(f"the hosts' names will not resolve, so use their addresses: {error}")
