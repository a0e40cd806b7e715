"""What the installed Open vSwitch can do, going by its version."""

import re
import subprocess
from functools import cache

from ..sandbox.namespaces import environment

FIRST_THAT_SLEEPS = (3, 1)  # the release that brought `pmd-maxsleep`


@cache
def polling_problem(program: str = "ovs-vswitchd") -> str | None:
    """Why this daemon must not get a forwarding thread, or None if it may.

    A run has a daemon for every 150 satellites. A forwarding thread that cannot sleep would take
    a whole core in each of them.
    """
    try:
        said = subprocess.run(
            [program, "--version"], capture_output=True, text=True, env=environment(), check=False
        )
    except OSError:
        return None  # the check of the programs says that it is missing
    version = re.search(r"\(Open vSwitch\) (\d+)\.(\d+)", said.stdout)
    if version is None or tuple(map(int, version.groups())) >= FIRST_THAT_SLEEPS:
        return None
    return (
        f"in Open vSwitch {version[1]}.{version[2]} a forwarding thread cannot sleep, "
        "and would take a whole core; 3.1 is the first that can"
    )
