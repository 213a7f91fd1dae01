"""How an agent's observations are handed to it: as an index, or one-hot with a memory.

An agent with O observations has O + 1 symbols. The last is the start symbol, which stands for
"nothing yet". A one-hot vector holds, in this order: the last `history` symbols, latest first; if
`own_actions`, the agent's last `history` actions, all zeros before the start; and the time step,
from 0 to the horizon, unless that is infinite.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from decpomdp.core.arrays import Ints, Vectors
from decpomdp.core.errors import DecPomdpError, flag, unknown, whole_number
from decpomdp.envs.models.names import Spaces

KINDS = ("index", "one_hot")
NO_ACTION = -1
ALL = slice(None)  # episodes
MAX_HISTORY = 10_000  # each step of history widens every vector


@dataclass(frozen=True)
class Encoding:
    names: Spaces
    horizon: float
    observation: str = "index"
    history: int = 1
    own_actions: bool = False

    def __post_init__(self) -> None:
        if self.observation not in KINDS:
            raise unknown("kind of observation", self.observation, KINDS)
        whole_number("history", self.history, 1, MAX_HISTORY)
        if (flag("own_actions", self.own_actions) or self.history > 1) and not self.one_hot:
            raise DecPomdpError('history and own_actions need observation="one_hot"')

    @property
    def one_hot(self) -> bool:
        return self.observation == "one_hot"

    @property
    def times(self) -> int:
        """The places for the time step."""
        return 0 if self.horizon == math.inf else int(self.horizon) + 1

    def space(self, agent: int) -> spaces.Space[Any]:
        if not self.one_hot:
            return spaces.Discrete(self.names.observation_counts[agent] + 1)
        return spaces.Box(0, 1, (self.features(agent),), np.float32)

    def features(self, agent: int) -> int:
        return self._time_offset(agent) + self.times

    def vectors(self, agent: int, seen: Ints, done: Ints, step: int | Ints) -> Vectors:
        """One vector for each row of seen and done, which are [episode, steps ago]."""
        symbols, actions = self.names.observation_counts[agent] + 1, self.names.action_counts[agent]
        time_offset, ago = self._time_offset(agent), np.arange(self.history)
        episode = np.arange(len(seen))
        vectors = np.zeros((len(seen), self.features(agent)), dtype=np.float32)
        vectors[episode[:, None], ago * symbols + seen] = 1
        if self.own_actions:
            slots = self.history * symbols + ago * actions + np.maximum(done, 0)
            vectors[episode[:, None], slots] = done != NO_ACTION
        if self.times:
            vectors[episode, time_offset + step] = 1
        return vectors

    def windows(self, episodes: int = 1) -> "list[Window]":
        """One for each agent, or none if indices need none."""
        team = range(len(self.names.agents)) if self.one_hot else ()
        return [Window(self, agent, episodes) for agent in team]

    def _time_offset(self, agent: int) -> int:
        actions = self.names.action_counts[agent] * self.own_actions
        return self.history * (self.names.observation_counts[agent] + 1 + actions)


class Window:
    """What one agent remembers in each of a batch of episodes, as [episode, steps ago]."""

    def __init__(self, encoding: Encoding, agent: int, episodes: int = 1) -> None:
        self.encoding, self.agent = encoding, agent
        self.seen, self.done = np.empty((2, episodes, encoding.history), np.int64)
        self.step = np.empty(episodes, np.int64)
        self.begin(encoding.names.observation_counts[agent])

    def begin(self, first: Any, which: slice | Ints = ALL) -> None:
        """`first` is the first observation, or the start symbol."""
        self.seen[which] = self.encoding.names.observation_counts[self.agent]
        self.seen[which, 0], self.done[which], self.step[which] = first, NO_ACTION, 0

    def push(self, action: Any, observation: Any, which: slice | Ints = ALL) -> None:
        for past, latest in ((self.done, action), (self.seen, observation)):
            past[which, 1:] = past[which, :-1]
            past[which, 0] = latest
        self.step[which] += 1

    def vectors(self) -> Vectors:
        return self.encoding.vectors(self.agent, self.seen, self.done, self.step)


def latest_symbol(observation: Any, observations: int) -> int:
    """The latest symbol in an observation of either kind."""
    if isinstance(observation, int | np.integer):
        symbol = int(observation)
    else:
        array = np.asarray(observation)
        if array.ndim == 1 and np.count_nonzero(array[: observations + 1]) == 1:
            symbol = int(array[: observations + 1].argmax())
        else:
            symbol = int(array) if array.ndim == 0 and array.dtype.kind in "iu" else -1
    if not 0 <= symbol <= observations:
        raise DecPomdpError(
            f"{observation!r:.80} is no observation of this agent: expected an index from 0 to "
            f"{observations} or a one-hot vector"
        )
    return symbol
