"""The simulator's speed, memory and scaling, beside ns-3 in the same run.

Needs g++ and Debian's libns3-dev. Takes about five minutes. Arguments: `udp` or `tcp` for only that
half. The times are processor times. Even those change with the load on a virtual machine, so ns-3
runs at the same time as each simulation, and for as long.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

MODULES = ("applications", "core", "internet", "network", "point-to-point")
RUNS = {"udp": (("idlb", 720), ("idlb", 7200)), "tcp": (("idlb", 720), ("spf", 720))}


def simulate(out: Path, app: str, duration_s: int, protocol: str) -> tuple[int, float, float]:
    """Packet-hops, the whole command's processor seconds, and its peak memory in MB."""
    keys = [f"duration_s={duration_s}", f"traffic.sessions={duration_s * 20_000 // 7200}"]
    keys.append(f"traffic.session_protocol={protocol}")
    command = [sys.executable, "-m", "miniorbit", "simulate", "p1440", "--app", app]
    command += ["--out", str(out), *(f"--set={key}" for key in keys)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    summary = json.loads((out / "summary.json").read_text())
    return summary["packet_hops"], usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(protocols: list[str], folder: Path) -> None:
    source = Path(__file__).with_name("ns3_chain.cc")
    libraries = [f"-lns3-{module}" for module in MODULES]
    build = ["g++", "-O2", "-std=c++17", source, "-o", folder / "ns3", *libraries]
    subprocess.run(build, check=True)
    simulate(folder / "compile", "idlb", 10, "tcp")
    columns = "Sessions,App,Scenario s,Packet-hops,Processor s,Hops/s,ns-3 hops/s,Ratio,MB"
    print(f"| {columns.replace(',', ' | ')} |\n{'|---' * 9}|")
    for protocol in protocols:
        for app, duration_s in RUNS[protocol]:
            out = folder / f"{protocol}-{app}{duration_s}"
            beside = subprocess.Popen([folder / "ns3", protocol], stdout=subprocess.PIPE)
            try:
                hops, seconds, megabytes = simulate(out, app, duration_s, protocol)
            finally:
                beside.terminate()
            ns3_hops, ns3_seconds = map(float, beside.communicate()[0].split())
            speed, ns3 = hops / seconds, ns3_hops / ns3_seconds
            print(
                f"| {protocol.upper()} | {app} | {duration_s:,} | {hops:,} | {seconds:.1f} "
                f"| {speed:,.0f} | {ns3:,.0f} | {speed / ns3:.1f} | {megabytes:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or list(RUNS), Path(scratch))
