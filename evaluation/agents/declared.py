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

    `probabilities(step, observations)` returns a probability for each action. The observations are
    a tuple, latest first, filled up with the start symbol. With `own_actions` a third argument
    holds the agent's last actions likewise, filled up with -1. With `one_hot` the only argument is
    a batch of the env's one-hot observations, and the result has a row for each.
    """

    probabilities: Callable[..., Any]
    history: int = 1
    own_actions: bool = False
    one_hot: bool = False


@dataclass(frozen=True, eq=False)
class Recurrent:
    """One agent's policy, with a memory that it updates at every step.

    `step(observations, memory)` returns action probabilities and the new memory. All are NumPy
    arrays with a row for each history of a batch, and a row's result must depend on that row alone.
    The observations are the env's one-hot vectors, with `history` and `own_actions` as there.
    `memory` is that of one agent before its first step: an array, or a tuple of arrays. With
    `masked`, forbidden actions are left out and the other probabilities scaled up.
    """

    step: Callable[[Any, Any], tuple[Any, Any]]
    memory: Any = ()
    history: int = 1
    own_actions: bool = False
    masked: bool = False


# From the step, symbols and actions as [row, steps ago] and the memory, to a row of action
# probabilities for each and the new memory.
Apply = Callable[[int, Ints, Ints, Memory], tuple[Any, Any]]


class Rule(NamedTuple):
    """Either of those, or a library's agent, as a function of batches.

    A library's agent draws its own actions. `apply` is then our reading of it, and `play` is the
    agent itself: given random numbers, it puts all of each row's probability on what it draws.
    """

    apply: Apply
    history: int
    own_actions: bool
    memory: Memory = ()
    masked: bool = False
    play: Callable[[np.random.Generator], Apply] | None = None


class Trained(ABC):
    """A whole team that another library trained."""

    horizon: float  # the steps of its episodes
    encoded_horizon: float  # of its one-hot observations: longer, if its episodes were cut

    @abstractmethod
    def rule(self, model: Model, agent: int, horizon: float) -> Rule: ...

    def check_horizon(self, horizon: float) -> None:
        if horizon not in (self.horizon, self.encoded_horizon) and self.encoded_horizon < np.inf:
            raise DecPomdpError(
                f"this team was trained at horizon {self.encoded_horizon}, which is part of its "
                f"one-hot observations, so it has no value at horizon {horizon}"
            )


def rule_of(policy: FiniteMemory | Recurrent, names: Spaces, agent: int, horizon: float) -> Rule:
    encoding = Encoding(names, horizon, "one_hot", policy.history, policy.own_actions)
    if isinstance(policy, Recurrent):
        return _recurrent(policy, encoding, agent)

    def apply(step: int, seen: Ints, done: Ints, _: Memory) -> tuple[Any, Memory]:
        if policy.one_hot:
            return policy.probabilities(encoding.vectors(agent, seen, done, step)), ()
        pasts = [map(tuple, own.tolist()) for own in (seen, done)[: 1 + policy.own_actions]]
        rows = (policy.probabilities(step, *past) for past in zip(*pasts, strict=True))
        return [*map(copy.copy, rows)], ()  # it may fill one array again and again

    return Rule(apply, policy.history, policy.own_actions)


def _recurrent(policy: Recurrent, encoding: Encoding, agent: int) -> Rule:
    place = f"the Recurrent of {encoding.names.agents[agent]}"
    if not callable(policy.step):
        raise DecPomdpError(f"{place} needs a function as its step, not {policy.step!r:.80}")
    given = () if policy.memory is None else policy.memory
    several = isinstance(given, tuple)
    first = tuple(map(np.array, given if several else (given,)))
    if any(own.dtype.kind not in "biuf" for own in first):
        raise DecPomdpError(f"{place} needs arrays of numbers as its memory, not {given!r:.80}")

    def apply(step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Any, Any]:
        vectors = encoding.vectors(agent, seen, done, step)
        result = policy.step(vectors, memory if several else memory[0])
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise DecPomdpError(
                f"{place} must return the probabilities and the memory, not {result!r:.80}"
            )
        return result[0], (result[1] if several else (result[1],)) if first else ()

    return Rule(apply, policy.history, policy.own_actions, first, flag("masked", policy.masked))
