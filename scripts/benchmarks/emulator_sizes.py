"""The emulator at 72 to 4,408 satellites, beside stock Mininet building the same graph.

Needs root. Takes about ten minutes, most of them Mininet's.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from probes import PING, memory_mb, most_hops_per_s, rtts_and_geometry

import miniorbit
from miniorbit.scenario.gateways import GATEWAYS

SHAPES = {
    "demo": 25,
    "scn288": 12,
    "p1440": 5,
    "starlink-gen1": 5,
}  # with the sessions that each second adds
IDLE_S, RAMP_S = 4, 30
MOST_FOR_MININET = 1440  # it takes six minutes for these, and its time grows with the square


def staircase(file: Path, per_second: int) -> None:
    """Steady sessions between gateways, more of them every second."""
    random = np.random.default_rng(1)
    pairs = (random.choice(len(GATEWAYS), 2, replace=False) for _ in range(per_second * RAMP_S))
    rows = (
        f"{GATEWAYS[a][0]},{GATEWAYS[b][0]},{IDLE_S + n / per_second:.4f},999,1"
        for n, (a, b) in enumerate(pairs)
    )
    file.write_text("\n".join(rows))


def measure(preset: str, scratch: Path) -> list[str]:
    staircase(scratch / "load.csv", SHAPES[preset])
    settings = {
        "duration_s": IDLE_S + RAMP_S,
        "motion.orbit_speed": 1,
        "links": {"isl_mbps": 100, "downlink_mbps": 100, "uplink_mbps": 100},
        "traffic": {
            "pings": [PING | {"duration_s": IDLE_S}],
            "sessions_file": str(scratch / "load.csv"),
        },
    }
    began = time.monotonic()
    with miniorbit.network(
        miniorbit.load_scenario(preset, settings), "spf", out=scratch / preset
    ) as net:
        assert net.path(PING["source"], PING["destination"])
        up_s, megabytes = time.monotonic() - began, memory_mb(net.sandbox.pid)
        time.sleep(max(0, IDLE_S - net.now()))
        capacity, was_reached = most_hops_per_s(net, IDLE_S + RAMP_S)
    run = miniorbit.load_run(scratch / preset)
    _, rtts, expected = rtts_and_geometry(run).T
    stock_s = stock_mininet_s(preset) if run.summary["satellites"] <= MOST_FOR_MININET else None
    return [
        f"{run.summary['satellites']:,}",
        f"{run.summary['connected_s']:.1f} s",
        f"{up_s:.1f} s",
        f"{stock_s:.1f} s" if stock_s else "not run",
        f"{stock_s / run.summary['connected_s']:.1f}" if stock_s else "",
        f"{megabytes:,.0f} MB",
        f"{run.summary['fidelity']['link_update_work_ms']['p50']:.1f} ms",
        f"{round(capacity, -3):,.0f}" + "+" * (not was_reached),
        f"{np.median(abs(rtts - expected)):.2f} ms of {np.median(expected):.0f}",
    ]


def stock_mininet_s(preset: str) -> float:
    """In private namespaces, with an Open vSwitch of its own."""
    script = f"""
        mount -t sysfs sysfs /sys; mkdir -p /run/openvswitch; mount -t tmpfs tmpfs /run/openvswitch
        cd /run/openvswitch; ulimit -n "$(ulimit -Hn)"; ip link set lo up; ovsdb-tool create conf.db
        ovsdb-server conf.db --remote=punix:db.sock --detach -vconsole:off -vsyslog:off --no-chdir
        ovs-vsctl --no-wait init; ovs-vswitchd --detach -vconsole:off -vsyslog:off
        {sys.executable} {Path(__file__).resolve().with_name("stock_mininet.py")} {preset}"""
    private = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    return float(subprocess.check_output([*private, "bash", "-ec", script], text=True))


def main() -> None:
    headings = "Satellites,Connected,First ping,Mininet,Ratio,Memory,Link update,Hops/s,RTT error"
    print(f"| {' | '.join(headings.split(','))} |\n|{'---|' * 9}")
    with tempfile.TemporaryDirectory() as scratch:
        for preset in sys.argv[1:] or SHAPES:
            print(f"| {' | '.join(measure(preset, Path(scratch)))} |", flush=True)


if __name__ == "__main__":
    main()
