"""The app that repeats an episode's actions. Stored runs import it, so it must keep its name."""

from typing import Any, ClassVar

from numpy.typing import ArrayLike, NDArray

from miniorbit.learning._observation import Observation
from miniorbit.learning._policy import LearnedPolicy


class Replay(LearnedPolicy):
    """Takes the recorded action of each step and cluster. After the last step, it moves no flow."""

    recorded: ClassVar[list[dict[int, NDArray[Any]]]] = []

    def act(self, observation: Observation) -> ArrayLike:
        assert self._decision is not None
        if self._decision < len(self.recorded):
            return self.recorded[self._decision][self.cluster]
        if self.actions == "weights":
            return self._weights
        current: NDArray[Any] = observation["paths"][..., 0].argmax(axis=1)
        return current
