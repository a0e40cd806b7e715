"""Compares stepping an environment with plain `simulate`, and a reset with a step.

All figures are processor time, and the best of the repeats. The constant action is 0, which routes
as spf does, so `simulate` runs spf. Both sides include their set-up; only `simulate` writes files.
"""

import argparse
import tempfile
import time

import numpy as np

import miniorbit
from miniorbit import learning

MOST_FLOWS = {"demo": (8, 8), "scn288": (160, 64)}  # for the single agent, and for each cluster


def simulate_s(scenario):
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        miniorbit.simulate(scenario, "spf", out=out)
        return time.process_time() - began


def episode_s(env, seed):
    """The time of the reset, and that of each step."""
    if isinstance(env, learning.RoutingEnv):
        action = np.zeros_like(env.action_space.sample())
    else:
        action = {a: np.zeros_like(env.action_space(a).sample()) for a in env.possible_agents}
    times, ended = [time.process_time()], False
    env.reset(seed=seed)
    times.append(time.process_time())
    while not ended:
        truncated = env.step(action)[3]
        ended = truncated["cluster0"] if isinstance(truncated, dict) else truncated
        times.append(time.process_time())
    return np.diff(times)


def measure(name, overrides, repeats):
    scenario, (single, each) = miniorbit.load_scenario(name, overrides), MOST_FLOWS[name]
    envs = {}
    for actions in ("paths", "weights"):
        envs[f"RoutingEnv, {actions}"] = learning.RoutingEnv(
            scenario, actions=actions, max_flows=single
        )
        envs[f"parallel_env, {actions}"] = learning.parallel_env(
            scenario, actions=actions, max_flows=each
        )
    plain, times = [], {label: [] for label in envs}
    for _ in range(repeats):
        plain.append(simulate_s(scenario))
        for label, env in envs.items():
            times[label].append(episode_s(env, scenario.seed))
    print(f"{name}, {scenario.run_s:g} s: simulate takes {min(plain):.2f} s")
    for label, episodes in times.items():
        whole_s, reset_s = min(e.sum() for e in episodes), min(e[0] for e in episodes)
        step_s = min(e[1:].mean() for e in episodes)
        print(
            f"  {label:22} {min(plain) / whole_s:4.0%} of its speed; a step {1000 * step_s:5.1f} "
            f"ms, a reset {1000 * reset_s:4.0f} ms or {reset_s / step_s:4.1f} steps"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    simulate_s(miniorbit.load_scenario("demo", {"duration_s": 1}))  # loads the compiled simulator
    measure("demo", {}, repeats)
    measure("scn288", {"stop_s": 120}, repeats)
