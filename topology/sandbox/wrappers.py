"""Scripts that stand before two programs on the sandbox's PATH, and correct their faults."""

import re
import shlex
import shutil
import subprocess
import warnings
from pathlib import Path

from miniorbit.errors import InputWarning

# OVS would accept `mod-port ... down` and do nothing, so this script stands before ovs-ofctl.
OFCTL_GUARD = """#!/bin/sh
case " $* " in *" mod-port "*" down "* | *" mod-port "*" up "*)
    echo "ovs-ofctl cannot set an emulated link up or down; use the prompt's cut" >&2
    exit 1
esac
exec '{program}' "$@"
"""
SPINNING_VERSIONS = ("3.16", "3.17")


def iperf3_spins(program: str) -> bool:
    """Whether this iperf3 keeps a core busy for each rate-limited flow: see patient_iperf3.c."""
    said = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    version = re.match(r"iperf (\d+\.\d+)", said.stdout)
    return version is not None and version[1] in SPINNING_VERSIONS


def write_wrappers(folder: Path, inside: Path, path: str) -> None:
    """Writes the scripts into `folder`, which the sandbox knows as `inside`. The real programs
    are found on `path`."""
    scripts = {"ovs-ofctl": OFCTL_GUARD.format(program=shutil.which("ovs-ofctl", path=path))}
    if (iperf3 := shutil.which("iperf3", path=path)) and iperf3_spins(iperf3):
        if library := next(Path(__file__).parent.glob("_patient_iperf3*.so"), None):
            (folder / "patient.so").symlink_to(library)  # LD_PRELOAD cannot hold a space
            start = f'env LD_PRELOAD="{inside}/patient.so $LD_PRELOAD"'
        else:
            start = "chrt --idle 0"
            warnings.warn(
                "this iperf3 keeps a core busy for each rate-limited flow, so it runs at idle "
                "priority and may send in bursts; install miniorbit again, or iperf3 3.18",
                InputWarning,
                stacklevel=2,
            )
        scripts["iperf3"] = f'#!/bin/sh\nexec {start} {shlex.quote(iperf3)} "$@"\n'
    for name, script in scripts.items():
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
