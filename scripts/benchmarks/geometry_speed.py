"""Time for one step of geometry, and routes from every satellite of Kuiper to 100 places.

With arguments, it takes real files: ORBITS-FILE SITES-FILE
"""

import sys
import time

import numpy as np

import miniorbit
from miniorbit.world.shortest_paths import ShortestPaths

STEPS = 200

settings = {"ground.terminals": 100, "ground.gateways": 0, "traffic.sessions": 0}
if len(sys.argv) > 1:
    settings |= {"constellation.orbits_file": sys.argv[1], "ground.terminals_file": sys.argv[2]}
paths = ShortestPaths(miniorbit.load_scenario("kuiper", settings))
took_ms = []
for step in range(STEPS):
    began = time.perf_counter()
    delays_ms, _ = paths.routes_from(paths.terminals.users, step / 10)
    took_ms.append(1000 * (time.perf_counter() - began))
print(f"{delays_ms.shape[1]:,} satellites to {len(delays_ms)} places")
print(f"median {np.median(took_ms):.1f} ms a step, slowest {max(took_ms):.1f} ms")
print(f"{np.isfinite(delays_ms).mean():.0%} of the pairs have a route")
