"""The Gymnasium environment, in which one agent routes the whole constellation."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from miniorbit.api.plan import Source
from miniorbit.errors import InputError
from miniorbit.learning._environment import Environment, Reward
from miniorbit.learning._episode import ClusterActions
from miniorbit.learning._observation import Observation
from miniorbit.learning._paths import ISLS
from miniorbit.learning._rewards import default_reward

FLOW_ARRAYS = ("flows", "flow_ends", "paths", "path_links", "mask")


class RoutingEnv(Environment, gymnasium.Env[Observation, NDArray[Any]]):
    """One agent that sees every load and flow, and routes them all. A step is one update interval.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        reward: Makes a step's reward from its `RewardParts`.
        record: Whether to keep the episode's actions, which `save` needs.
        **options: `actions`, `k` and `max_flows`, as `LearnedPolicy` describes them.
    """

    def __init__(
        self,
        scenario: Source,
        *,
        reward: Reward = default_reward,
        record: bool = True,
        **options: Any,
    ) -> None:
        if "hears" in options:
            raise InputError("hears is for parallel_env; the single agent hears of every load")
        super().__init__(scenario, reward, options, record=record, single_agent=True)
        self.observation_space = self._new_observation_space()
        self.action_space = self._new_action_space()
        self._shells: list[Observation] = []  # a cluster lies in one shell, so each has its own
        self._mask = self._layout.blank()["mask"]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start the episode that `simulate` runs with this seed. The option is `overrides`."""
        gymnasium.Env.reset(self, seed=seed)
        self._begin(seed, self.np_random, options)
        return self._observe()

    def step(self, action: NDArray[Any]) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Carry out the action, and simulate one update interval."""
        reward, parts = self._advance(self._by_shell(self._checked(action, "step()")))
        observation, info = self._observe()
        return observation, reward, False, self._has_ended, info | parts

    def action_masks(self) -> NDArray[np.bool_]:
        """The last observation's mask as one row, for sb3-contrib's `MaskablePPO`."""
        return self._mask.ravel().astype(bool)

    def _observe(self) -> tuple[Observation, dict[str, Any]]:
        episode = self._present()
        self._shells = episode.observe()
        observation = self._shells[0] if len(self._shells) == 1 else self._joined()
        self._mask = observation["mask"].copy()
        return observation, self._info(sum(map(episode.running_flows, range(len(self._shells)))))

    def _joined(self) -> Observation:
        """One observation of several shells. Their flows follow each other while there is room."""
        whole, first = self._layout.blank(), 0
        cluster_of = self._present().simulation.world.clusters.of
        for cluster, shell in enumerate(self._shells):
            nodes = cluster_of == cluster
            links = nodes.repeat(ISLS)
            whole["nodes"][nodes], whole["links"][links] = (
                shell["nodes"][nodes],
                shell["links"][links],
            )
            np.maximum(whole["edge_index"], shell["edge_index"], out=whole["edge_index"])
            count = min(_flow_count(shell), self._layout.max_flows - first)
            for name in FLOW_ARRAYS if self._layout.k else FLOW_ARRAYS[:2]:
                whole[name][first : first + count] = shell[name][:count]
            first += count
        if not self._layout.k:
            whole["mask"][:] = whole["links"][:, 0]
        return whole

    def _by_shell(self, action: NDArray[Any]) -> ClusterActions:
        if len(self._shells) == 1 or not self._layout.k:
            return dict.fromkeys(range(len(self._shells)), action)
        actions = {}
        for cluster, shell in enumerate(self._shells):
            own, action = np.split(action, [_flow_count(shell)])
            actions[cluster] = shell["paths"][..., 0].argmax(axis=1)  # a flow with no row stays
            actions[cluster][: len(own)] = own
        return actions


def _flow_count(observation: Observation) -> int:
    return int(observation["flows"][:, 0].sum())
