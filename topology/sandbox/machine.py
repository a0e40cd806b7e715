"""What this machine can run, and how to mend what it cannot."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

PROBE = "ip link add name probe0 type veth peer name probe1; ip tuntap add dev probe2 mode tap"
PACKAGES = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovsdb-tool": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "ovs-ofctl": "openvswitch-switch",
    "ovs-dpctl": "openvswitch-switch",
    "ovs-appctl": "openvswitch-switch",
    "mnexec": "mininet",
    "iperf3": "iperf3",
    "ip": "iproute2",
    "tc": "iproute2",
    "ping": "iputils-ping",
    "ethtool": "ethtool",
    "mount": "mount",
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "setpriv": "util-linux",
}


class Check(NamedTuple):
    """The outcome of checking one requirement of the emulator."""

    subject: str
    problem: str | None
    """What is wrong and how to fix it, or None if all is well."""


def engine_library() -> Path | None:
    """The path of the compiled shaper, or None if it was not built.

    The shaper does not use Python's API, so a build for any Python version will do.
    """
    return next(Path(__file__).parents[1].glob("engine/_native*.so"), None)


def checks() -> list[Check]:
    """Checks this machine for everything that any emulation needs."""
    if sys.platform != "linux":
        return [Check("Linux", "the emulator needs Linux")]
    # Imported late, since it imports modules that only Linux has.
    from .namespaces import search_path

    missing = [name for name in PACKAGES if not shutil.which(name, path=search_path())]
    packages = " ".join(sorted({PACKAGES[name] for name in missing}))
    no_programs = (
        f"cannot find {', '.join(missing)}; run scripts/setup.sh, or: apt install {packages}"
    )
    no_engine = "the shaper (link-engine) was not built; install gcc, then install miniorbit again"
    no_root = f"the emulator needs root; put sudo before the command: sudo {sys.argv[0]} ..."
    results = [
        Check("programs", no_programs if missing else None),
        Check("shaper (link-engine)", None if engine_library() else no_engine),
        Check("root", no_root if os.geteuid() else None),
    ]
    if not missing and not os.geteuid():
        refusal = try_in_namespace(PROBE)
        advice = f"cannot make private networks ({refusal}); a container must be privileged"
        results.append(Check("namespaces", refusal and advice))
    return results


@cache
def kernel_problem() -> str | None:
    """Why the kernel back end cannot run, or None if it can.

    The check makes the kernel load the modules that it needs, if they are installed.
    """
    if try_in_namespace("ovs-dpctl add-dp probe"):
        return "this kernel has no openvswitch module"
    shaping = (
        "ip link add name probe0 type ifb; tc qdisc add dev probe0 root tbf rate 1mbit burst 3k "
        "limit 9k; tc qdisc add dev lo root netem delay 1ms; tc qdisc add dev lo clsact; "
        "tc filter add dev lo egress matchall action mirred egress redirect dev probe0"
    )
    return (
        try_in_namespace(shaping) and "this kernel lacks one of netem, tbf, ifb, matchall, mirred"
    )


def try_in_namespace(script: str) -> str | None:
    """Runs shell commands in namespaces that vanish afterwards. Returns their complaint, if any."""
    from .namespaces import environment

    command = ["unshare", "--net", "--mount", "--pid", "--fork", "sh", "-ec", script]
    result = subprocess.run(command, capture_output=True, text=True, env=environment(), check=False)
    return (result.stderr.strip() or "it failed") if result.returncode else None
