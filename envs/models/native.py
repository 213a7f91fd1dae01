"""Native values: what a model's indices stand for in the rules or the env that it came from."""

import contextlib
import numbers
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from decpomdp.core.arrays import Flags
from decpomdp.core.copying import Immutable
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import Spaces
from decpomdp.envs.models.values import Opaque, portable, text_of

# What an agent of an explored env sees while it waits for its turn, and once its episode is over.
NOTHING = Opaque("(nothing)")
TEAM_REWARDS = ("mean", "sum")


def combined_mask(mask: Any, sizes: Sequence[int]) -> Flags | None:
    """Turn a mask for each part of an action into one over all combinations of the parts.

    Return None if the mask does not fit the parts' sizes.
    """
    flags = np.ravel(mask if isinstance(mask, np.ndarray) else np.hstack(mask)) != 0
    if len(flags) != sum(sizes):
        return None
    parts = np.split(flags, np.cumsum(sizes)[:-1]) if len(sizes) > 1 else [flags]
    return np.ravel(reduce(np.logical_and.outer, parts))


class ValueIndex:
    """Finds a value's index in a list, by equality or else by its text."""

    def __init__(self, values: Sequence[Any]) -> None:
        self.values = values
        self._by_value: dict[Any, int] = {}  # empty if the values are not hashable
        self._by_text = {text_of(value): index for index, value in enumerate(values)}
        self._nearest: dict[str, int] = {}
        with contextlib.suppress(TypeError):
            self._by_value = {value: index for index, value in enumerate(values)}

    def find(self, value: Any) -> int | None:
        try:
            return self._by_value[value]
        except (KeyError, TypeError, ValueError):
            return self._by_text.get(text_of(value))

    def nearest(self, value: Any) -> int:
        """Return the index of the value that differs from this one in the fewest entries."""
        if (text := text_of(value)) not in self._nearest:
            given = np.fromiter(_entries(value), float)
            distance = np.where(self._is_observation, len(given) + 1.0, np.inf)
            if len(given) in self._entries_by_length:
                indices, entries = self._entries_by_length[len(given)]
                distance[indices] = np.count_nonzero(entries != given, axis=1)
            self._nearest[text] = int(np.argmin(distance))
        return self._nearest[text]

    @cached_property
    def _is_observation(self) -> Flags:
        return np.array([not NOTHING.stands_for(value) for value in self.values])

    @cached_property
    def _entries_by_length(self) -> dict[int, tuple[list[int], np.ndarray]]:
        """Group the values by their number of entries, as their indices and [value, entry]."""
        rows = defaultdict[int, dict[int, list[float]]](dict)
        for index in np.flatnonzero(self._is_observation).tolist():
            entries = [*_entries(self.values[index])]
            rows[len(entries)][index] = entries
        return {size: ([*alike], np.array([*alike.values()])) for size, alike in rows.items()}


def _entries(value: Any) -> Iterator[float]:
    """Flatten a value into numbers. A part that is no number becomes a checksum of its text."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield from value.ravel().tolist()
    elif isinstance(value, Mapping):
        for key in sorted(value, key=text_of):
            yield from _entries(value[key])
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _entries(part)
    else:
        real = isinstance(value, numbers.Real)
        yield float(value if real else zlib.crc32(text_of(value).encode()))


@dataclass(frozen=True, eq=False)
class Native(Immutable):
    """A model's agents, actions and observations, as the values that the user's code has."""

    agents: tuple[Any, ...]
    actions: tuple[Sequence[Any], ...]  # [agent][action]
    observations: tuple[Sequence[Any], ...]  # [agent][observation]
    team_reward: str | None = None  # of an explored env: "mean" or "sum"
    turns: bool = False  # whether a step is one agent's move
    wrappers: tuple[str, ...] = ()  # of an explored env: those that may change something
    single_agent: bool = False  # whether it is an ordinary Gymnasium env, which has one agent

    @classmethod
    def of_names(cls, spaces: Spaces) -> "Native":
        """Use names as values, for a model from arrays or a file. Numbered names become ints."""

        def values(names: tuple[str, ...]) -> Sequence[Any]:
            counted = tuple(range(len(names)))
            return counted if names == tuple(map(str, counted)) else names

        actions, observations = map(values, spaces.actions), map(values, spaces.observations)
        return cls(spaces.agents, tuple(actions), tuple(observations))

    @property
    def explored(self) -> bool:
        return self.team_reward is not None

    @cached_property
    def action_lookups(self) -> list[ValueIndex]:
        return [*map(ValueIndex, self.actions)]

    @cached_property
    def observation_lookups(self) -> list[ValueIndex]:
        return [*map(ValueIndex, self.observations)]

    def action(self, agent: int, index: int) -> Any:
        """Return the native value of an action, copied if it is an array."""
        if isinstance(action := self.actions[agent][index], Opaque):
            raise DecPomdpError(
                f"the action {action.text} was an object, of which a stored model keeps only the "
                "name. Build the model from its rules again, or use indices"
            )
        return action.copy() if isinstance(action, np.ndarray) else action

    def __getstate__(self) -> dict[str, Any]:
        """Replace what cannot be pickled, such as values of local classes, by its text."""
        actions, observations = portable((self.actions, self.observations))
        return vars(replace(self, actions=actions, observations=observations))
