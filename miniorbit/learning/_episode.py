"""One simulated run that stops at each decision, so that a learner can choose the actions."""

from typing import Any

from numpy.typing import NDArray

from miniorbit.learning._observation import Observation
from miniorbit.learning._policy import Act, LearnedPolicy
from miniorbit.learning._rewards import RewardMeter, RewardParts
from miniorbit.routing import Alarm, Policy
from miniorbit.simulator.simulation import Simulation
from miniorbit.world import World

ClusterActions = dict[int, NDArray[Any]]


class Steps:
    """Runs a simulation under any policy, from one decision to the next."""

    def __init__(self, simulation: Simulation, phase_s: float) -> None:
        self.simulation, self.phase_s = simulation, phase_s
        scenario = simulation.world.scenario
        self._interval_s = scenario.routing.update_interval_s
        self._end_ns, self._number = round(scenario.run_s * 1e9), 0
        self._meter = RewardMeter(simulation)
        self._run()

    @property
    def now_s(self) -> float:
        """The scenario time."""
        return self.simulation.timeline.now_ns / 1e9

    @property
    def has_ended(self) -> bool:
        """Whether the scenario's time is over."""
        return self.simulation.timeline.now_ns >= self._end_ns

    def advance(self) -> RewardParts:
        """Runs one step. The first step's figures include the time before the first decision."""
        self._number += 1
        self._run()
        return self._meter.read()

    def _run(self) -> None:
        due_ns = round((self._number * self._interval_s + self.phase_s) * 1e9)
        self.simulation.run_until(min(due_ns, self._end_ns))


class Episode(Steps):
    """The steps of a run whose controllers wait for an environment's actions."""

    def __init__(self, world: World, policy: type[LearnedPolicy], *, record: bool) -> None:
        simulation = Simulation(world, policy)
        self._outlets = simulation.control_plane.outlets  # a takeover replaces an item
        self._layout = policy._layout_for(world.constellation.size, world.scenario.links.hop_limit)
        self.recorded: list[ClusterActions] | None = [] if record else None
        super().__init__(simulation, policy._phase_for(self._policy(0).knowledge))

    def _policy(self, cluster: int) -> Policy:
        return self._outlets[cluster].controller.policy

    def _agent(self, cluster: int) -> LearnedPolicy | None:
        """None while the controller has failed, and in a shell that has no links to route over."""
        policy = self._policy(cluster)
        return (
            policy if self._outlets[cluster].alive and isinstance(policy, LearnedPolicy) else None
        )

    def observe(self) -> list[Observation]:
        """Each cluster's observation. Call it once for each step."""
        agents = map(self._agent, range(len(self._outlets)))
        return [agent._observe(self.now_s) if agent else self._layout.blank() for agent in agents]

    def running_flows(self, cluster: int) -> int:
        """How many flows entered in this cluster at the last observation."""
        return len(agent._running) if (agent := self._agent(cluster)) else 0

    def step(self, actions: ClusterActions) -> RewardParts:
        """Gives each controller its action, and runs until the next decision."""
        if self.recorded is not None:
            self.recorded.append(actions)
        for cluster, action in actions.items():
            if self._agent(cluster) and not self.has_ended:
                self._outlets[cluster].handle(Alarm(Act(action)))
        return self.advance()
