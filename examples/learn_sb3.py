"""Trains the single agent with Stable-Baselines3's PPO, and compares it with two built-in apps.

pip install stable-baselines3
python examples/learn_sb3.py 50000
"""

import sys
from functools import partial

import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

import miniorbit
from miniorbit import learning

OPTIONS = {"k": 4, "max_flows": 8}
SCALES = [{"delay_ms": 100, "hops": 10}.get(name, 1) for name in learning.PATH_COLUMNS]


def features(observation):
    """The flows and their paths, as one row of numbers near 1."""
    parts = observation["flows"], observation["paths"] / SCALES
    return np.concatenate([part.ravel() for part in parts], dtype=np.float32)


def make_env(scenario):
    env = learning.RoutingEnv(scenario, record=False, **OPTIONS)
    shape = features(env.observation_space.sample()).shape
    return TransformObservation(env, features, Box(0, np.inf, shape))


def in_numpy(model):
    """The trained network as a plain function, so that the controllers need no PyTorch."""
    modules = [*model.policy.mlp_extractor.policy_net[::2], model.policy.action_net]
    *hidden, last = [(m.weight.detach().numpy(), m.bias.detach().numpy()) for m in modules]

    def act(observation):
        values = features(observation)
        for weight, bias in hidden:
            values = np.tanh(weight @ values + bias)
        return (last[0] @ values + last[1]).reshape(-1, OPTIONS["k"]).argmax(axis=1)

    return act


if __name__ == "__main__":
    scenario = miniorbit.load_scenario("demo", {"duration_s": 12})
    envs = make_vec_env(partial(make_env, scenario), n_envs=2, vec_env_cls=SubprocVecEnv)
    model = PPO("MlpPolicy", envs, n_steps=128, gamma=0.5, seed=1000, device="cpu", verbose=1)
    model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 50_000)
    envs.close()
    app = learning.as_app(in_numpy(model), "ppo", single_agent=True, **OPTIONS)
    for run in miniorbit.compare(scenario, [app, "spf", "idlb"], engine="simulate"):
        print(f"{run.summary['app']}: {run.summary['drop_rate']:.2%} dropped, in {run.folder}")
