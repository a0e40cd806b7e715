"""One iperf3 test between two hosts, for Mininet's `iperf` call and command."""

import json
import re
import subprocess
import time

from miniorbit.errors import InputError

from ..nodes import GroundHost

PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
FORMATS = {
    letter: (f"{letter.upper()}{unit}/sec", size)
    for power, small in enumerate("kmg", 1)
    for letter, unit, size in (
        (small, "bits", 1000**power),
        (small.upper(), "Bytes", 8 * 1024**power),
    )
}
"""By iperf's `-f` letter: the unit's name, and its size in bits."""
FORMATS |= {"b": ("bits/sec", 1), "B": ("Bytes/sec", 8)}
_ADAPTIVE = {"a": "gmkb", "A": "GMKB"}
_LETTERS = (*FORMATS, *_ADAPTIVE)


def _written(bps: float, letter: str) -> str:
    """A rate as iperf's option `-f` has it written. `a` and `A` choose a unit that fits."""
    units = [FORMATS[choice] for choice in _ADAPTIVE.get(letter, letter)]
    unit, unit_bps = next((unit for unit in units if unit[1] <= bps), units[-1])
    return f"{bps / unit_bps:.2f} {unit}"


def measure_bps(
    client: GroundHost,
    server: GroundHost,
    *,
    udp_rate: str | None,
    seconds: float,
    port: int,
    slowdown: float,
) -> list[float]:
    """Returns the receiver's rate and the sender's. Rates and `seconds` are in scenario time."""
    command = ["iperf3", "-J", "-c", server.IP(), "-p", str(port), "--connect-timeout", "20000"]
    command += ["-t", str(max(1, round(seconds * slowdown)))]
    if udp_rate is not None:
        if not (parts := re.fullmatch(r"(\d+\.?\d*)([kmg]?)", udp_rate.lower())):
            raise InputError(f"iperf: '{udp_rate}' is no rate; expected one like 10M")
        command += ["-u", "-b", str(round(float(parts[1]) * PREFIXES[parts[2]] / slowdown))]
    serve = ["iperf3", "-s1", "--forceflush", "-p", str(port)]
    listener = server.popen(serve, stdout=subprocess.PIPE)
    try:
        assert listener.stdout is not None
        listener.stdout.readline()
        time.sleep(0.05)
        sender = client.popen(command)
        try:
            report = json.loads(sender.communicate()[0])
        finally:
            sender.kill()
    finally:
        listener.kill()
        listener.communicate()
    if "error" in report:
        raise InputError(f"iperf3: {report['error']}")
    sums = (report["end"].get(f"sum_{end}") or report["end"]["sum"] for end in ("received", "sent"))
    return [part["bits_per_second"] * slowdown for part in sums]
