"""How observations are encoded for an agent: as an index, or as a one-hot vector of its history.

An agent with O observations has O + 1 symbols. The last is the start symbol, which stands for
"nothing yet". A one-hot vector holds, in this order:

1. the last `history` symbols, latest first;
2. if `own_actions`, the agent's last `history` actions, with zeros for steps before the start;
3. the time step, from 0 to the horizon, unless the horizon is infinite.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from decpomdp.core.arrays import Ints, Vectors
from decpomdp.core.errors import DecPomdpError, flag, unknown, whole_number
from decpomdp.envs.models.names import Spaces

OBSERVATION_KINDS = ("index", "one_hot")
NO_ACTION = -1  # stands for an action before the first step
ALL_EPISODES = slice(None)
MAX_HISTORY = 10_000  # each step of history widens every vector

EpisodeIndex = slice | Ints  # selects episodes of a batch


@dataclass(frozen=True)
class Encoding:
    """The layout of every agent's observations, for one choice of an env's options."""

    names: Spaces
    horizon: float
    observation: str = "index"
    history: int = 1
    own_actions: bool = False

    def __post_init__(self) -> None:
        if self.observation not in OBSERVATION_KINDS:
            raise unknown("kind of observation", self.observation, OBSERVATION_KINDS)
        whole_number("history", self.history, 1, MAX_HISTORY)
        if (flag("own_actions", self.own_actions) or self.history > 1) and not self.one_hot:
            raise DecPomdpError('history and own_actions need observation="one_hot"')

    @property
    def one_hot(self) -> bool:
        return self.observation == "one_hot"

    @property
    def times(self) -> int:
        """The number of entries in a vector that encode the time step."""
        return 0 if self.horizon == math.inf else int(self.horizon) + 1

    def space(self, agent: int) -> spaces.Space[Any]:
        if not self.one_hot:
            return spaces.Discrete(self.names.observation_counts[agent] + 1)
        return spaces.Box(0, 1, (self.features(agent),), np.float32)

    def features(self, agent: int) -> int:
        """The length of the agent's one-hot vector."""
        return self._time_offset(agent) + self.times

    def vectors(self, agent: int, seen: Ints, done: Ints, step: int | Ints) -> Vectors:
        """Encode the agent's recent history in each episode, as [episode, feature].

        `seen` holds its symbols and `done` its actions, both as [episode, steps ago].
        """
        symbol_count = self.names.observation_counts[agent] + 1
        action_count = self.names.action_counts[agent]
        steps_ago = np.arange(self.history)
        episodes = np.arange(len(seen))
        vectors = np.zeros((len(seen), self.features(agent)), dtype=np.float32)
        vectors[episodes[:, None], steps_ago * symbol_count + seen] = 1
        if self.own_actions:
            columns = self.history * symbol_count + steps_ago * action_count + np.maximum(done, 0)
            vectors[episodes[:, None], columns] = done != NO_ACTION
        if self.times:
            vectors[episodes, self._time_offset(agent) + step] = 1
        return vectors

    def windows(self, episodes: int = 1) -> "list[Window]":
        """Make a new Window for each agent. Index observations need none, so the list is empty."""
        agents = range(len(self.names.agents)) if self.one_hot else ()
        return [Window(self, agent, episodes) for agent in agents]

    def _time_offset(self, agent: int) -> int:
        action_features = self.names.action_counts[agent] * self.own_actions
        return self.history * (self.names.observation_counts[agent] + 1 + action_features)


class Window:
    """One agent's last few observations and actions, in each episode of a batch.

    Attributes:
        seen: The symbols, as [episode, steps ago]. The start symbol pads a short history.
        done: The actions, as [episode, steps ago]. NO_ACTION pads a short history.
        step: The time step of each episode.
    """

    def __init__(self, encoding: Encoding, agent: int, episodes: int = 1) -> None:
        self.encoding = encoding
        self.agent = agent
        self.seen, self.done = np.empty((2, episodes, encoding.history), np.int64)
        self.step = np.empty(episodes, np.int64)
        self.begin(encoding.names.observation_counts[agent])

    def begin(self, first_symbol: Any, episodes: EpisodeIndex = ALL_EPISODES) -> None:
        """Start these episodes anew, with their first observation or the start symbol."""
        self.seen[episodes] = self.encoding.names.observation_counts[self.agent]
        self.seen[episodes, 0] = first_symbol
        self.done[episodes] = NO_ACTION
        self.step[episodes] = 0

    def push(self, action: Any, observation: Any, episodes: EpisodeIndex = ALL_EPISODES) -> None:
        """Record an action and the observation that followed it, and forget the oldest pair."""
        for past, latest in ((self.done, action), (self.seen, observation)):
            past[episodes, 1:] = past[episodes, :-1]
            past[episodes, 0] = latest
        self.step[episodes] += 1

    def vectors(self) -> Vectors:
        return self.encoding.vectors(self.agent, self.seen, self.done, self.step)


def latest_symbol(observation: Any, observation_count: int) -> int:
    """Read the latest symbol from an index or from a one-hot vector."""
    if isinstance(observation, int | np.integer):
        symbol = int(observation)
    else:
        array = np.asarray(observation)
        if array.ndim == 1 and np.count_nonzero(array[: observation_count + 1]) == 1:
            symbol = int(array[: observation_count + 1].argmax())
        else:
            symbol = int(array) if array.ndim == 0 and array.dtype.kind in "iu" else -1
    if not 0 <= symbol <= observation_count:
        raise DecPomdpError(
            f"{observation!r:.80} is no observation of this agent: expected an index from 0 to "
            f"{observation_count} or a one-hot vector"
        )
    return symbol
