"""The names of a model's agents, states, actions and observations, and their joint indices."""

import itertools
import math
import numbers
import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Ints
from decpomdp.core.copying import Immutable
from decpomdp.core.errors import DecPomdpError, unknown, whole_number

Labels = int | Iterable[object]  # names, or how many to number from 0
JointAction = int | Sequence[int | str]  # a joint index, or an index or a name for each agent


def labels(what: str, given: Labels) -> tuple[str, ...]:
    """Turn a count or a list into distinct names. `what` says in an error what they name."""
    if isinstance(given, numbers.Integral):
        given = range(whole_number(f"the number of {what}", given, 1, limits.STATES))
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise DecPomdpError(f"the {what} must be a list of names or a count, not {given!r}")
    names = tuple(map(str, given))
    if not names:
        raise DecPomdpError(f"the list of {what} is empty")
    if len(set(names)) < len(names):
        raise DecPomdpError(f"{Counter(names).most_common(1)[0][0]!r} is repeated in the {what}")
    return names


def by_agent(actions: Any, observations: Any, agents: Any) -> tuple[list[Any], list[Any], Any]:
    """Return the arguments with an entry for each agent, and with iterators turned into lists.

    One count of actions or observations holds for every agent, if the rest say how many there are.
    """
    arguments = {"actions": _rereadable(actions), "observations": _rereadable(observations)}
    agents = _rereadable(agents)
    teams = [list(argument) for argument in arguments.values() if _is_list(argument)]
    teams += [] if agents is None else [list(labels("agents", agents))]
    for what, argument in arguments.items():
        if isinstance(argument, numbers.Integral) and teams:
            argument = [argument] * len(teams[0])
        if not _is_list(argument):
            raise DecPomdpError(
                f"{what} needs a list of names or a count for each agent: write {what}=[2] for one "
                f"agent, or {what}=[2, ['left', 'right']] for two"
            )
        arguments[what] = [_rereadable(choices) for choices in argument]
    return arguments["actions"], arguments["observations"], agents


def _is_list(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _rereadable(given: Any) -> Any:
    """An iterator can be read only once, so it becomes a list."""
    return list(given) if isinstance(given, Iterator) else given


def _labels_by_agent(what: str, given: Sequence[Labels]) -> tuple[tuple[str, ...], ...]:
    if given and all(isinstance(entry, str) for entry in given):
        raise DecPomdpError(
            f"the {what} of agent 0 must be a list of names or a count, not {given[0]!r}. "
            f"If {given!r:.80} are one agent's {what}, put them in a list, once for each agent"
        )
    return tuple(labels(f"{what} of agent {agent}", entry) for agent, entry in enumerate(given))


def joined_names(parts: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """Name each combination of some parts' values, with the last part varying fastest."""
    names = tuple(map("_".join, itertools.product(*parts)))
    distinct = len(set(names)) == len(names)  # the values' own names may hold underscores
    return names if distinct else tuple(map(str, range(len(names))))


def numbered_agents(count: int) -> tuple[str, ...]:
    return tuple(f"agent_{agent}" for agent in range(count))


def count_summary(names: Iterable[str]) -> str:
    """Say how often each name occurs, where there are too many to list."""
    return ", ".join(f"{name}: {count}" for name, count in sorted(Counter(names).items()))


def split(joint: int, counts: Sequence[int]) -> tuple[int, ...]:
    """Split a joint index, in which the last agent varies fastest, into the agents' parts."""
    return tuple(map(int, np.unravel_index(joint, counts)))


def position(kind: str, given: object, names: Sequence[str]) -> int:
    """Return the index that a name or an index stands for."""
    if not isinstance(given, str):
        return whole_number(f"the {kind}", given, 0, len(names) - 1)
    if given not in names:
        raise unknown(kind, given, names)
    return names.index(given)


@dataclass(frozen=True)
class Spaces(Immutable):
    """The agents, with their actions and observations. Envs and policies need no more than this."""

    agents: tuple[str, ...]
    actions: tuple[tuple[str, ...], ...]  # [agent][action]
    observations: tuple[tuple[str, ...], ...]  # [agent][observation]

    @cached_property
    def action_counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.actions))

    @cached_property
    def observation_counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.observations))

    @property
    def joint_actions(self) -> int:
        return math.prod(self.action_counts)

    @property
    def joint_observations(self) -> int:
        return math.prod(self.observation_counts)

    def observation_parts(self) -> Ints:
        """Each agent's part of each joint observation, as [joint observation, agent]."""
        counts = self.observation_counts
        return np.stack(np.unravel_index(np.arange(math.prod(counts)), counts), axis=1)

    def joint_action_index(self, given: JointAction) -> int:
        if isinstance(given, str) or not isinstance(given, Iterable):
            return whole_number("the joint action", given, 0, self.joint_actions - 1)
        if len(given) != len(self.agents):
            raise DecPomdpError(f"a joint action has {len(self.agents)} parts, not {given!r}")
        parts = [position("action", *pair) for pair in zip(given, self.actions, strict=True)]
        return int(np.ravel_multi_index(parts, self.action_counts))


@dataclass(frozen=True)
class Names(Spaces):
    """The spaces of a model whose states can be listed, with the states' names."""

    states: tuple[str, ...]
    # If few joint observations occur, a table numbers only those: [number, agent], in rising order.
    occurring: Ints | None = field(default=None, compare=False, repr=False)

    @classmethod
    def checked(
        cls,
        states: Labels,
        actions: Sequence[Labels],
        observations: Sequence[Labels],
        agents: Iterable[object] | None = None,
        occurring: Ints | None = None,
    ) -> "Names":
        """Build the names from counts or lists, and refuse a model that is past the limits."""
        action_names = _labels_by_agent("actions", actions)
        observation_names = _labels_by_agent("observations", observations)
        team = labels("agents", numbered_agents(len(action_names)) if agents is None else agents)
        if not len(team) == len(action_names) == len(observation_names):
            raise DecPomdpError(
                f"there are {len(team)} agents, but actions for {len(action_names)} "
                f"and observations for {len(observation_names)}"
            )
        names = cls(team, action_names, observation_names, labels("states", states), occurring)
        observation_counts = names.observation_counts if occurring is None else [len(occurring)]
        limits.check_shape(len(names.states), names.action_counts, observation_counts)
        return names

    def observation_parts(self) -> Ints:
        return super().observation_parts() if self.occurring is None else self.occurring.copy()

    def joint_indices(self, numbers: Ints) -> list[int]:
        """Return the joint indices that a table's numbers of observations stand for."""
        if self.occurring is None:
            return list(numbers.tolist())
        counts = self.observation_counts
        strides = [math.prod(counts[agent + 1 :]) for agent in range(len(counts))]
        observations = self.occurring[numbers].tolist()  # Python's integers cannot overflow
        return [sum(map(operator.mul, parts, strides)) for parts in observations]

    def place(self, row: int, preposition: str = "in") -> str:
        """Describe a table's row, joint action * states + state, for an error message."""
        joint, state = divmod(int(row), len(self.states))
        action = " ".join(map(operator.getitem, self.actions, split(joint, self.action_counts)))
        return f"joint action '{action}' {preposition} state '{self.states[state]}'"
