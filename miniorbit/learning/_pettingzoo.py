"""The PettingZoo environment, in which each cluster's controller is an agent."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from miniorbit.api.plan import Source
from miniorbit.errors import InputError, some_of
from miniorbit.learning._environment import Environment, Reward
from miniorbit.learning._observation import Observation
from miniorbit.learning._rewards import default_reward

Observations = dict[str, Observation]
Infos = dict[str, dict[str, Any]]


class parallel_env(Environment, ParallelEnv):  # type: ignore[misc]
    """An agent for each cluster, which knows what its controller knows. All get the same reward.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        reward: Makes a step's reward from its `RewardParts`.
        record: Whether to keep the episode's actions, which `save` needs.
        **options: `actions`, `k`, `max_flows` and `hears`, as `LearnedPolicy` describes them.
    """

    def __init__(
        self,
        scenario: Source,
        *,
        reward: Reward = default_reward,
        record: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(scenario, reward, options, record=record, single_agent=False)
        self.metadata, self.render_mode = {"name": "miniorbit_routing_v0", "render_modes": []}, None
        self.possible_agents = [f"cluster{number}" for number in range(self._cluster_count)]
        self.agents: list[str] = []
        shared = self._new_observation_space()  # its bounds are as large as an observation
        self.observation_spaces = dict.fromkeys(self.possible_agents, shared)
        self.action_spaces = {agent: self._new_action_space() for agent in self.possible_agents}
        self._random, _ = seeding.np_random()

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """The space of an agent's observations. It is the same for all agents."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """The space of an agent's actions."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        """Start the episode that `simulate` runs with this seed. The option is `overrides`."""
        if seed is not None:
            self._random, _ = seeding.np_random(seed)
        self._begin(seed, self._random, options)
        self.agents = list(self.possible_agents)
        return self._observe({})

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Carry out all agents' actions at once, and simulate one update interval."""
        agents = self.possible_agents
        if not self.agents:
            raise InputError("no episode is under way; call reset()")
        if not isinstance(actions, Mapping) or actions.keys() != set(agents):
            raise InputError(
                f"step() needs a dictionary with one action each for {some_of(agents)}"
            )
        checked = [self._checked(actions[agent], agent) for agent in agents]
        reward, parts = self._advance(dict(enumerate(checked)))
        observations, infos = self._observe(parts)
        if self._has_ended:
            self.agents = []
        rewards, ended = dict.fromkeys(agents, reward), dict.fromkeys(agents, self._has_ended)
        return observations, rewards, dict.fromkeys(agents, False), ended, infos

    def _observe(self, parts: dict[str, Any]) -> tuple[Observations, Infos]:
        episode, agents = self._present(), self.possible_agents
        observations = dict(zip(agents, episode.observe(), strict=True))
        infos = {a: self._info(episode.running_flows(n)) | parts for n, a in enumerate(agents)}
        return observations, infos
