"""Policies that declare their memory and give their action probabilities."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.errors import DecPomdpError, flag
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import Spaces
from decpomdp.planners.values.agents import Memory


@dataclass(frozen=True)
class FiniteMemory:
    """One agent's policy, which depends only on the step and the last `history` observations.

    Args:
        probabilities: `probabilities(step, observations)` returns one for each action. The
            observations are a tuple, latest first, padded with the start symbol.
        history: The number of observations that it is given.
        own_actions: Whether a third argument holds the agent's last actions, padded with -1.
        one_hot: Whether its only argument is instead a batch of the env's one-hot observations.
            The result then has a row for each.

    Example:
        Listen, and then open the door opposite the sound.

        >>> def probabilities(step, observations):
        ...     return [0, observations[0], 1 - observations[0]] if step else [1, 0, 0]
        >>> policy = decpomdp.FiniteMemory(probabilities)
        >>> round(decpomdp.evaluate("tiger", policy, 2, episodes=10).value, 3)
        -14.175
    """

    probabilities: Callable[..., Any]
    history: int = 1
    own_actions: bool = False
    one_hot: bool = False


@dataclass(frozen=True, eq=False)
class Recurrent:
    """One agent's policy, with a memory that it updates at every step.

    Args:
        step: `step(observations, memory)` returns action probabilities and the new memory. All are
            NumPy arrays with a row for each history of a batch, and a row's result must depend on
            that row alone. The observations are the env's one-hot vectors.
        memory: That of one agent before its first step: an array, or a tuple of arrays.
        history: The number of observations in a vector, as in envs.
        own_actions: Whether a vector holds the agent's last actions too.
        masked: Whether forbidden actions are left out, and the other probabilities scaled up.

    Example:
        Count the sounds on each side, and open a door once one side leads by two.

        >>> import numpy as np
        >>> def step(observations, lead):
        ...     lead = lead + observations[:, 0] - observations[:, 1]
        ...     return np.column_stack([abs(lead) < 2, lead <= -2, lead >= 2]), lead
        >>> policy = decpomdp.Recurrent(step, memory=np.zeros(()))
        >>> round(decpomdp.evaluate("tiger", policy, 3, episodes=10).value, 2)
        5.19
    """

    step: Callable[[Any, Any], tuple[Any, Any]]
    memory: Any = ()
    history: int = 1
    own_actions: bool = False
    masked: bool = False


# (step, symbols, actions, memory) -> (action probabilities, new memory), each with a row for each
# history. The symbols and the actions are the agent's window, as [row, steps ago].
StepFunction = Callable[[int, Ints, Ints, Memory], tuple[Any, Any]]


class BatchPolicy(NamedTuple):
    """One agent's policy as a function of batches, which is the common form of all such policies.

    Another library's agent draws its own actions. `apply` then gives the probabilities that we read
    from it, and `sampler(rng)` is the agent itself, which gives probability 1 to what it draws.
    """

    apply: StepFunction
    history: int
    own_actions: bool
    memory: Memory = ()  # of one history, before its first step
    masked: bool = False
    sampler: Callable[[np.random.Generator], StepFunction] | None = None


class TrainedTeam(ABC):
    """A whole team that another library trained."""

    horizon: float  # the steps of its episodes
    encoded_horizon: float  # of its one-hot observations: longer, if its episodes were cut

    @abstractmethod
    def batch_policy(self, model: Model, agent: int, horizon: float) -> BatchPolicy: ...

    def check_horizon(self, horizon: float) -> None:
        if horizon not in (self.horizon, self.encoded_horizon) and self.encoded_horizon < np.inf:
            raise DecPomdpError(
                f"this team was trained at horizon {self.encoded_horizon}, which is part of its "
                f"one-hot observations, so it has no value at horizon {horizon}"
            )


def batch_policy_of(
    policy: FiniteMemory | Recurrent, spaces: Spaces, agent: int, horizon: float
) -> BatchPolicy:
    encoding = Encoding(spaces, horizon, "one_hot", policy.history, policy.own_actions)
    if isinstance(policy, Recurrent):
        return _from_recurrent(policy, encoding, agent)

    def apply(step: int, symbols: Ints, actions: Ints, _: Memory) -> tuple[Any, Memory]:
        if policy.one_hot:
            return policy.probabilities(encoding.vectors(agent, symbols, actions, step)), ()
        pasts = [map(tuple, part.tolist()) for part in (symbols, actions)[: 1 + policy.own_actions]]
        rows = (policy.probabilities(step, *past) for past in zip(*pasts, strict=True))
        return [*map(copy.copy, rows)], ()  # the function may reuse one array

    return BatchPolicy(apply, policy.history, policy.own_actions)


def _from_recurrent(policy: Recurrent, encoding: Encoding, agent: int) -> BatchPolicy:
    subject = f"the Recurrent of {encoding.names.agents[agent]}"
    if not callable(policy.step):
        raise DecPomdpError(f"{subject} needs a function as its step, not {policy.step!r:.80}")
    given = () if policy.memory is None else policy.memory
    is_tuple = isinstance(given, tuple)
    first_memory = tuple(map(np.array, given if is_tuple else (given,)))
    if any(part.dtype.kind not in "biuf" for part in first_memory):
        raise DecPomdpError(f"{subject} needs arrays of numbers as its memory, not {given!r:.80}")

    def apply(step: int, symbols: Ints, actions: Ints, memory: Memory) -> tuple[Any, Any]:
        vectors = encoding.vectors(agent, symbols, actions, step)
        result = policy.step(vectors, memory if is_tuple else memory[0])
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise DecPomdpError(
                f"{subject} must return the probabilities and the memory, not {result!r:.80}"
            )
        return result[0], (result[1] if is_tuple else (result[1],)) if first_memory else ()

    masked = flag("masked", policy.masked)
    return BatchPolicy(apply, policy.history, policy.own_actions, first_memory, masked)
