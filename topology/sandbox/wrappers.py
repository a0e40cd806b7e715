"""Scripts on the sandbox's PATH. Most stand before a program there, and correct its faults."""

import re
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

from miniorbit.errors import InputWarning

from . import _ofctl_detour, _where_command

# OVS would accept `mod-port ... down` and do nothing, so this script stands before ovs-ofctl.
OFCTL_GUARD = """#!/bin/sh
case " $* " in *" mod-port "*" down "* | *" mod-port "*" up "*)
    echo "ovs-ofctl cannot set an emulated link up or down; use the prompt's cut" >&2
    exit 1
esac
exec '{program}' "$@"
"""
# The control proxy corrects ports' counters and meters' rates, so these commands go through it.
_OFCTL_DETOUR = """case " $* " in
*" dump-ports "* | *" add-meter "* | *" mod-meter "* | *" dump-meter "* | *" dump-meters "*)
    exec {detour} "$@"
esac
"""
_QOS_REFUSAL = (
    "Open vSwitch's QoS, queues and policing cannot shape an emulated link; use an OpenFlow meter "
    "for a flow's rate, net.shape() or the prompt's shape for a link's rate, and the scenario's "
    "links.priority_queues for priorities"
)
# OVS would accept these settings too, and they would do nothing.
_VSCTL_GUARD = """#!/bin/sh
shaping=' (create|set|add) (qos|queue) | set port .* qos=[^[]| add port [^ ]+ qos '
shaping="$shaping| set int[a-z]* .* ingress[-_]policing[-_](kpkts[-_])?rate=[1-9]"
if printf ' %s ' "$*" | grep -qiE "$shaping"; then
    echo {refusal} >&2
    exit 1
fi
exec {program} "$@"
"""
_WHERE = "miniorbit-where"
SPINNING_VERSIONS = ("3.16", "3.17")


def iperf3_spins(program: str) -> bool:
    """Whether this iperf3 keeps a core busy for each rate-limited flow: see patient_iperf3.c."""
    said = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    version = re.match(r"iperf (\d+\.\d+)", said.stdout)
    return version is not None and version[1] in SPINNING_VERSIONS


def _is_program(name: str, path: str) -> bool:
    """Whether a host can run this program: one of our own, or one that is found on `path`."""
    return name == _WHERE or shutil.which(name, path=path) is not None


def write_wrappers(folder: Path, inside: Path, path: str) -> None:
    """Writes the scripts into `folder`, which the sandbox knows as `inside`. The real programs
    are found on `path`."""
    ofctl, vsctl = (shutil.which(name, path=path) or "" for name in ("ovs-ofctl", "ovs-vsctl"))
    detour = [sys.executable, "-IS", _ofctl_detour.__file__, str(inside.parent), ofctl]
    first_line, guard = OFCTL_GUARD.format(program=ofctl).split("\n", 1)
    where = [sys.executable, "-IS", _where_command.__file__]
    where.append(str(inside.parent / _where_command.SOCKET_NAME))
    scripts = {
        _WHERE: f'#!/bin/sh\nexec {shlex.join(where)} "$@"\n',
        "ovs-ofctl": f"{first_line}\n{_OFCTL_DETOUR.format(detour=shlex.join(detour))}{guard}",
        "ovs-vsctl": _VSCTL_GUARD.format(
            refusal=shlex.quote(_QOS_REFUSAL), program=shlex.quote(vsctl)
        ),
    }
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
