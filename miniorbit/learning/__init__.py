"""Learn a routing policy in the simulator, and run it unchanged in either engine.

Only the two environments need Gymnasium and PettingZoo. A trained policy imports neither.
"""

import importlib
from typing import TYPE_CHECKING, Any

from miniorbit.errors import InputError
from miniorbit.learning._observation import FLOW_COLUMNS, LINK_COLUMNS, NODE_COLUMNS, PATH_COLUMNS
from miniorbit.learning._policy import LearnedPolicy, as_app
from miniorbit.learning._rewards import RewardParts, default_reward

if TYPE_CHECKING:
    from miniorbit.learning._gymnasium import RoutingEnv
    from miniorbit.learning._pettingzoo import parallel_env

__all__ = [
    "FLOW_COLUMNS",
    "LINK_COLUMNS",
    "NODE_COLUMNS",
    "PATH_COLUMNS",
    "LearnedPolicy",
    "RewardParts",
    "RoutingEnv",
    "as_app",
    "default_reward",
    "parallel_env",
]
_HOMES = {"RoutingEnv": "_gymnasium", "parallel_env": "_pettingzoo"}


def __getattr__(name: str) -> Any:
    """Imports an environment on first use."""
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    try:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        if (missing := str(error.name).partition(".")[0]) not in ("gymnasium", "pettingzoo"):
            raise
        raise InputError(f"{name} needs {missing}: pip install 'miniorbit[learning]'") from None
