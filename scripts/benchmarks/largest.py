"""The largest constellations on real switches, with a ping from Tromsø to Lima.

Needs root. Without arguments it runs `starlink-gen1` under IDLB for five minutes. With a file of
orbits, such as CelesTrak's for Starlink, it runs all the file's shells under SPF for one minute.
"""

import sys
import tempfile

from probes import memory_mb

import miniorbit

HEADINGS = "Switches,App,Ready in,Scenario time,Pace,Memory,Pings lost,Verdict"

if __name__ == "__main__":
    app, settings = "idlb", {}
    if sys.argv[1:]:
        orbits = {"orbits_file": sys.argv[1], "shell": "all"}
        app, settings = "spf", {"constellation": orbits, "duration_s": 60}
    scenario = miniorbit.load_scenario("starlink-gen1", settings)
    with tempfile.TemporaryDirectory() as out:
        with miniorbit.network(scenario, app, out=out) as net:
            net.sleep(scenario.run_s + 0.5 - net.now())
            megabytes = memory_mb(net.sandbox.pid)
        run = miniorbit.load_run(out).summary
    cells = [
        f"{run['satellites']:,}",
        app,
        f"{run['setup_s']:.0f} s",
        f"{scenario.run_s:g} s",
        f"{run['pace']:.2f}",
        f"{megabytes / 1024:.1f} GB",
        f"{run['ping']['lost']:,} of {run['ping']['sent']:,}",
        "; ".join([run["fidelity"]["verdict"], *run["fidelity"]["reasons"]]),
    ]
    print(f"| {' | '.join(HEADINGS.split(','))} |\n|{'---|' * 8}\n| {' | '.join(cells)} |")
