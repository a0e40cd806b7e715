"""Learns to balance the demo's load, with nothing but numpy. The file is also the trained app.

python examples/learn_numpy.py train weights.json
python examples/learn_numpy.py evaluate weights.json
miniorbit emulate demo --app examples/learn_numpy.py --set policy.weights=weights.json

Each cluster's agent takes its flows in turn, and gives each the path with the best score. A score
is a weighted sum of five features. The cross-entropy method finds the weights, starting from 0.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

import miniorbit
from miniorbit import learning

OPTIONS = {"k": 4, "max_flows": 8, "hears": "neighbours"}
FEATURES = ("overload", "highest_load", "delay", "current", "chance")
OWN_LOAD, OTHER_LOAD = map(learning.LINK_COLUMNS.index, ("own_load", "other_load"))
CURRENT, DELAY_MS = map(learning.PATH_COLUMNS.index, ("current", "delay_ms"))
PRESENT, RATE = map(learning.FLOW_COLUMNS.index, ("present", "rate"))
FIRST_TRAINING_SEED = 1000  # the seeds below it are kept for evaluation


def choose(weights, observation, random):
    """The action: the index of a path for each flow."""
    flows, links = observation["flows"], observation["links"]
    action = np.zeros(len(flows), int)
    load = np.append(links[:, OWN_LOAD] + links[:, OTHER_LOAD], -np.inf)  # index -1 is no link
    for row in np.flatnonzero(flows[:, PRESENT]):
        paths, path_links = observation["paths"][row], observation["path_links"][row]
        load[path_links[paths[:, CURRENT].argmax()]] -= flows[row, RATE]
        highest = load[path_links].max(axis=1, initial=0) + flows[row, RATE]
        overload, delay = np.maximum(highest - 1, 0), paths[:, DELAY_MS] / 100
        features = [5 * overload, highest, delay, paths[:, CURRENT], random.random(len(paths))]
        action[row] = np.where(observation["mask"][row], weights @ features, -np.inf).argmax()
        load[path_links[action[row]]] += flows[row, RATE]  # the next flows see this choice
    return action


def mean_reward(env, weights, seed):
    observations, _ = env.reset(seed=seed)
    random, rewards = np.random.default_rng(seed), []
    while env.agents:
        actions = {agent: choose(weights, seen, random) for agent, seen in observations.items()}
        observations, reward, *_ = env.step(actions)
        rewards.append(reward["cluster0"])
    return np.mean(rewards)


def train(scenario, generations, population, episodes):
    """In each generation, tries random weights on new episodes, and moves towards the best."""
    env, random = learning.parallel_env(scenario, **OPTIONS), np.random.default_rng(0)
    mean, spread = np.zeros(len(FEATURES)), np.ones(len(FEATURES))
    for generation in range(generations):
        first = FIRST_TRAINING_SEED + generation * episodes
        seeds = range(first, first + episodes)
        tried = random.normal(mean, spread, (population, len(FEATURES)))
        rewards = [np.mean([mean_reward(env, w, seed) for seed in seeds]) for w in tried]
        best = tried[np.argsort(rewards)[-max(2, population // 4) :]]
        mean, spread = best.mean(axis=0), (spread + best.std(axis=0)) / 2
        print(f"generation {generation}: mean reward {np.mean(rewards):.3f}", mean.round(2))
    return dict(zip(FEATURES, mean.tolist(), strict=True))


def evaluate(scenario, file, seeds):
    """Prints each app's means over seeds that training never uses."""
    at_random = learning.as_app(
        lambda seen: (np.random.random(seen["mask"].shape) * seen["mask"]).argmax(axis=1),
        "random_actions",
        **OPTIONS,
    )
    apps, rows = [__file__, "spf", at_random, "minhop", "idlb"], {}
    for seed in range(1, seeds + 1):
        for app in apps:
            own = {"policy.weights": str(file)} if app is apps[0] else {}
            world = miniorbit.load_scenario(scenario, {"seed": seed, **own})
            with tempfile.TemporaryDirectory() as out:
                summary = miniorbit.simulate(world, app, out=out).summary
            figures = 100 * summary["drop_rate"], summary["latency_ms"]["mean"]
            rows.setdefault(summary["app"], []).append(figures)
        least = miniorbit.bound(world)["least_drop_rate"]
        rows.setdefault("bound", []).append((100 * least, np.nan))
    print(f"{'App':16}{'Dropped':>9}{'Worst seed':>12}{'Latency':>10}")
    for name, figures in rows.items():
        drops, latency_ms = np.transpose(figures)
        latency = "" if name == "bound" else f"{latency_ms.mean():.0f} ms"
        print(f"{name:16}{drops.mean():8.2f}%{drops.max():11.2f}%{latency:>10}")


class Trained(learning.LearnedPolicy):
    parameters = {"weights": Path}
    k, max_flows, hears = OPTIONS["k"], OPTIONS["max_flows"], OPTIONS["hears"]

    def __init__(self, knowledge, cluster):
        super().__init__(knowledge, cluster)
        by_feature = json.loads(self.parameters["weights"].read_text())
        self.weights = np.array([by_feature[name] for name in FEATURES])
        self.random = np.random.default_rng([knowledge.seed, cluster])

    def act(self, observation):
        return choose(self.weights, observation, self.random)


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["train", "evaluate"])
    parser.add_argument("weights", type=Path, help="the file to write or to read")
    parser.add_argument("--scenario", default="demo")
    parser.add_argument("--duration", type=float, default=12, help="of an episode, in seconds")
    parser.add_argument("--generations", type=int, default=5)
    parser.add_argument("--population", type=int, default=12)
    parser.add_argument("--episodes", type=int, default=2, help="for each set of weights")
    parser.add_argument("--seeds", type=int, default=20, help="to evaluate on")
    given = parser.parse_args(words)
    scenario = miniorbit.load_scenario(given.scenario, {"duration_s": given.duration})
    if given.task == "train":
        weights = train(scenario, given.generations, given.population, given.episodes)
        given.weights.write_text(json.dumps(weights, indent=2))
    else:
        evaluate(scenario, given.weights, given.seeds)


if __name__ == "__main__":
    main()
