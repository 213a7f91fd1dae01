"""A Stable-Baselines3 model as a FiniteMemory. Nothing here imports that package or PyTorch."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from gymnasium import spaces

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.models.native import NOTHING
from decpomdp.evaluation.reactive import FiniteMemory


def is_sb3(candidate: object) -> bool:
    return all(hasattr(candidate, name) for name in ("predict", "policy", "observation_space"))


def finite_memory(
    learner: Any, encoding: Encoding, agent: int, native: Sequence[Any] | None = None
) -> FiniteMemory:
    """Unless the encoding is one-hot, the memory follows from the model's observation space.

    `native` has the observations, if it was trained on those of a user's env.
    """
    names, space = encoding.names, learner.observation_space
    actions, symbols = names.action_counts[agent], names.observation_counts[agent] + 1
    place = f"the Stable-Baselines3 model of {names.agents[agent]}"
    if learner.action_space != spaces.Discrete(actions):
        raise DecPomdpError(
            f"{place} acts in {learner.action_space}, but the agent has {actions} actions"
        )
    if hasattr(learner.policy, "lstm_actor"):
        raise DecPomdpError(f"{place} is recurrent; wrap it in a controller with reset() and act()")
    if native is not None:
        return _on_native(learner, native)
    if space == spaces.Discrete(symbols):
        return FiniteMemory(
            lambda vectors: _probabilities(learner, vectors[:, :symbols].argmax(axis=1)),
            one_hot=True,
        )

    size = space.shape[0] - encoding.horizon - 1 if isinstance(space, spaces.Box) else 0
    fitting = [
        (size // slot, own_actions)
        for own_actions, slot in ((False, symbols), (True, symbols + actions))
        if size > 0
        and size % slot == 0
        and (
            not encoding.one_hot
            or (size // slot, own_actions) == (encoding.history, encoding.own_actions)
        )
    ]
    if len(fitting) != 1:
        problem = "fits more than one" if fitting else "fits no"
        raise DecPomdpError(
            f"{place} observes {space}, which {problem} one-hot encoding at horizon "
            f'{encoding.horizon}; pass the horizon, observation="one_hot", history and '
            "own_actions that it was trained with"
        )
    return FiniteMemory(partial(_probabilities, learner), *fitting[0], one_hot=True)


def _on_native(learner: Any, observations: Sequence[Any]) -> FiniteMemory:
    @cache
    def probabilities(symbol: int) -> Floats:
        if symbol == len(observations):
            raise DecPomdpError("this model has no first observations to give a native learner")
        if NOTHING.stands_for(observations[symbol]):
            return np.eye(1, learner.action_space.n).ravel()
        return _probabilities(learner, observations[symbol]).ravel()

    return FiniteMemory(lambda _, seen: probabilities(seen[0]))


def _probabilities(learner: Any, observations: Any) -> Floats:
    policy = learner.policy
    if not hasattr(policy, "get_distribution"):  # a value-based model, whose policy is greedy
        return np.asarray(
            np.eye(learner.action_space.n)[learner.predict(observations, deterministic=True)[0]]
        )
    policy.set_training_mode(False)
    distribution = policy.get_distribution(policy.obs_to_tensor(observations)[0]).distribution
    return np.asarray(distribution.probs.detach().cpu().numpy())
