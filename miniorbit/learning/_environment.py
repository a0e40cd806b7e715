"""What the two environments share: options, spaces, resets, baselines and run folders."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from miniorbit.api.plan import Plan, Source
from miniorbit.api.runs import compare
from miniorbit.apps import App, AppName
from miniorbit.apps._policy_keys import with_own_keys
from miniorbit.errors import InputError, caution, some_of
from miniorbit.learning._episode import ClusterActions, Episode, Steps
from miniorbit.learning._observation import NO_LINK, Layout, Observation
from miniorbit.learning._paths import ISLS
from miniorbit.learning._policy import (
    OPTIONS,
    LearnedPolicy,
    as_app,
    checked_action,
    policy_class,
)
from miniorbit.learning._replay import Replay
from miniorbit.learning._rewards import RewardParts
from miniorbit.results.reading import Run
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.simulator.simulation import Simulation
from miniorbit.world import World

DRAWN_SEEDS = (2**32, 2**63)  # so a seed that is drawn is never one that a user keeps for tests
LARGEST = 1e9  # Gymnasium asks for finite bounds

Reward = Callable[[RewardParts], float]


class Environment:
    """Makes the episodes of one scenario. A subclass gives them a library's interface."""

    def __init__(
        self,
        scenario: Source,
        reward: Reward,
        options: dict[str, Any],
        *,
        record: bool,
        single_agent: bool,
    ) -> None:
        if not callable(reward):
            raise InputError(f"reward must be a function of a step's RewardParts, not {reward!r}")
        self._reward, self._record, self._given = reward, record, load_scenario(scenario)
        self._policy = policy_class("agent", options, single_agent=single_agent, _is_driven=True)
        if keys := self._given.policy:
            caution(f"only baselines read the scenario's [policy] keys: {some_of(keys)}")
        self._for_agents = load_scenario(self._given, self._policy.settings)
        world = World(self._for_agents)
        self._layout, self._cluster_count = self._sizes(world)
        self._episode: Episode | None = None
        self._has_ended = False
        self.scenario: Scenario = self._given
        """The present episode's scenario, with its seed."""

    def as_app(
        self, function: Callable[[Observation], ArrayLike], name: str = "learned"
    ) -> type[LearnedPolicy]:
        """Turn a function from observation to action into an app with the same options."""
        return as_app(function, name, **self._options())

    def baseline(self, app: AppName) -> list[RewardParts]:
        """Run any app through the whole of the present episode, and return each step's figures."""
        phase_s, found = self._present().phase_s, App.find(app)
        plan = Plan(with_own_keys(self.scenario, found), "simulate", found, {})
        with found._isolated(self.scenario.seed):
            policy = found.policy()
            assert policy
            steps = Steps(Simulation(plan.world, policy), phase_s)
            figures = [steps.advance()]
            while not steps.has_ended:
                figures.append(steps.advance())
        return figures

    def save(
        self,
        out: str | Path | None = None,
        baselines: Sequence[AppName] = (),
        *,
        bound: bool = False,
    ) -> list[Run]:
        """Write the episode so far as a run folder with a report, by simulating its actions again.

        Args:
            out: A new or empty folder. The default is a new folder under ./runs.
            baselines: Apps to run in the same world, and to show in the same report.
            bound: Also work out the least possible drop rate.

        Returns:
            The episode's run, and then those of the baselines.
        """
        episode, scenario = self._present(), self.scenario
        if episode.recorded is None:
            raise InputError("this environment has record=False, so it has no actions to save")
        if not episode.has_ended:
            scenario = load_scenario(scenario, {"stop_s": episode.now_s})
        if not baselines:
            scenario = scenario.model_copy(update={"policy": {}})
        name = "single_agent" if self._policy.single_agent else "agents"
        replay = type(name, (Replay,), {**self._options(), "recorded": episode.recorded})
        others = [baselines] if isinstance(baselines, str | Path | type) else baselines
        return compare(scenario, [replay, *others], engine="simulate", out=out, bound=bound)

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self._policy, name) for name in (*OPTIONS, "single_agent")}

    def _sizes(self, world: World) -> tuple[Layout, int]:
        layout = self._policy._layout_for(world.constellation.size, world.scenario.links.hop_limit)
        return layout, world.clusters.count

    def _present(self) -> Episode:
        if not self._episode:
            raise InputError("there is no episode yet; call reset() first")
        return self._episode

    def _begin(
        self, seed: int | None, random: np.random.Generator, options: Mapping[str, Any] | None
    ) -> Episode:
        """Starts an episode in the world of this seed, or of a seed from `random`."""
        seed = int(random.integers(*DRAWN_SEEDS)) if seed is None else seed
        if seed >= DRAWN_SEEDS[1]:
            raise InputError(f"the seed must be below 2**63, not {seed}")
        given, for_agents, options = self._given, self._for_agents, dict(options or {})
        if overrides := options.pop("overrides", None):
            given = load_scenario(given, overrides)
            for_agents = load_scenario(given, self._policy.settings)
        if options:
            caution(f"reset() has only the option 'overrides', and ignores {some_of(options)}")
        world = World(for_agents.model_copy(update={"seed": seed}))
        if self._sizes(world) != (self._layout, self._cluster_count):
            raise InputError(
                "reset() cannot change the number of satellites or clusters, or links.hop_limit, "
                "because the observations' shapes depend on those; make another environment"
            )
        self._episode = Episode(world, self._policy, record=self._record)
        self.scenario, self._has_ended = given.model_copy(update={"seed": seed}), False
        return self._episode

    def _checked(self, action: Any, who: str) -> NDArray[Any]:
        if self._present() and self._has_ended:
            raise InputError("the episode has ended; call reset()")
        try:
            return checked_action(action, self._layout)
        except ValueError as error:
            raise InputError(f"{who}: {error}") from None

    def _advance(self, actions: ClusterActions) -> tuple[float, dict[str, Any]]:
        """Runs one step, and returns its reward and the reward's parts."""
        parts = self._present().step(actions)
        self._has_ended = self._present().has_ended
        if not math.isfinite(reward := float(self._reward(parts))):
            raise InputError(f"the reward function returned {reward} for {parts}")
        return reward, parts._asdict()

    def _info(self, flows: int) -> dict[str, Any]:
        return {
            "seed": self.scenario.seed,
            "time_s": self._present().now_s,
            "flows_left_out": max(0, flows - self._layout.max_flows),
            "single_agent": self._policy.single_agent,
        }

    def _new_observation_space(self) -> spaces.Space[Any]:
        last_node, last_link = self._layout.satellites - 1, ISLS * self._layout.satellites - 1
        bounds = {
            "edge_index": (0, last_node),
            "flow_ends": (0, last_node),
            "path_links": (NO_LINK, last_link),
            "nodes": (-1, LARGEST),
            "mask": (0, 1),
        }
        return spaces.Dict(
            {
                name: spaces.Box(*bounds.get(name, (0, LARGEST)), array.shape, array.dtype.type)
                for name, array in self._layout.blank().items()
            }
        )

    def _new_action_space(self) -> spaces.Space[Any]:
        if self._layout.k:
            return spaces.MultiDiscrete(np.full(self._layout.max_flows, self._layout.k))
        return spaces.Box(-1, 1, (ISLS * self._layout.satellites,), np.float32)
