"""Finite-horizon Dec-POMDPs: benchmark envs, planners and exact evaluation.

Importing this registers the envs, as "decpomdp/NAME-v0", with PettingZoo and Gymnasium.
"""

import importlib
from typing import TYPE_CHECKING, Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.gym import agent_env, gym_env
from decpomdp.envs.interfaces.parallel import aec_env, parallel_env
from decpomdp.envs.interfaces.registry import register_envs
from decpomdp.envs.interfaces.vector import vector_env
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import load
from decpomdp.policies.controller import Controller

if TYPE_CHECKING:
    from decpomdp.evaluation.diagnosis import solo_gains
    from decpomdp.evaluation.evaluate import Evaluation, evaluate
    from decpomdp.evaluation.experiments.comparison import Comparison, compare
    from decpomdp.evaluation.experiments.sweeps import sweep
    from decpomdp.evaluation.learners import learn
    from decpomdp.evaluation.reactive import FiniteMemory
    from decpomdp.evaluation.tabulation import as_policy
    from decpomdp.planners.bounds.coverage import observation_coverage
    from decpomdp.planners.solving import Solution, bound, solve
    from decpomdp.policies.policy import Policy

__version__ = "0.1.0"
__all__ = [
    "Comparison", "Controller", "DecPomdpError", "Evaluation", "FiniteMemory", "Model", "Policy",
    "Solution", "aec_env", "agent_env", "as_policy", "bound", "compare", "evaluate", "gym_env",
    "learn", "load", "observation_coverage", "parallel_env", "solo_gains", "solve", "sweep",
    "vector_env",
]  # fmt: skip

# These load on first use, so that making an env imports neither Numba nor Matplotlib.
_LAZY = {
    "evaluation.experiments.comparison": ("Comparison", "compare"),
    "evaluation.diagnosis": ("solo_gains",),
    "evaluation.evaluate": ("Evaluation", "evaluate"),
    "evaluation.learners": ("learn",),
    "evaluation.reactive": ("FiniteMemory",),
    "evaluation.experiments.sweeps": ("sweep",),
    "evaluation.tabulation": ("as_policy",),
    "planners.bounds.coverage": ("observation_coverage",),
    "policies.policy": ("Policy",),
    "planners.solving": ("Solution", "bound", "solve"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _LAZY.items():
            if name in names:
                return getattr(importlib.import_module(f"decpomdp.{module}"), name)
        raise AttributeError(f"module 'decpomdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


register_envs()
