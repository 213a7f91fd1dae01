"""The data that exploration records. All of it can be pickled and sent between processes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from decpomdp.envs.drivers import Allowed

# Rewards count as equal within these tolerances, as many are differences of float32 scores.
REWARD_TOLERANCE = 1e-4  # a share of the reward itself
LARGEST_REWARD_TOLERANCE = 1e-7  # a share of the env's largest reward

ActionTuple = tuple[int, ...]  # a joint action, as an index for each agent


class KeyedState(NamedTuple):
    """A state as exploration knows it."""

    key: str  # the text of the user's key
    allowed: tuple[Allowed, ...]  # [agent]


END = KeyedState("(end)", ())  # stands for every state in which the episode is over


def allowed_actions(allowed: Allowed, action_count: int) -> Sequence[int]:
    """List the actions that an agent may take. An agent that waits has only its first."""
    return range(action_count) if allowed is None else allowed or (0,)


class Successor(NamedTuple):
    """The state and the joint observation that a step or a reset leads to."""

    state: KeyedState
    observations: tuple[str, ...]  # [agent] as text


class TrialResult(NamedTuple):
    successor: Successor
    reward: float


class RouteStep(NamedTuple):
    """One step on the way to a state. With the same seed, it should lead there again."""

    joint_action: ActionTuple | None  # None for the reset
    seed: int
    state: KeyedState  # the one that it led to


Route = tuple[RouteStep, ...]  # it begins with the reset


@dataclass(slots=True)
class OutcomeStats:
    """How many trials led to one successor, and what they earned."""

    count: int
    mean_reward: float
    squared_deviations: float  # of the rewards from their mean, summed
    seed: int  # of one such trial

    def merge(self, other: "OutcomeStats") -> None:
        count = self.count + other.count
        gap = other.mean_reward - self.mean_reward
        between = gap * gap * self.count * other.count / count
        self.squared_deviations += other.squared_deviations + between
        self.mean_reward += gap * other.count / count
        self.count = count


class OutcomeCounts(dict[Successor, OutcomeStats]):
    """The trials of one joint action in one state, or of the reset, by their successor."""

    used_rng = False  # whether the env drew from a random number generator that we know

    def add(self, successor: Successor, stats: OutcomeStats) -> None:
        if self.setdefault(successor, stats) is not stats:
            self[successor].merge(stats)

    @property
    def trials(self) -> int:
        return sum(stats.count for stats in self.values())

    @property
    def varies(self) -> bool:
        """Whether the trials have differed, in their successor or in their reward."""
        if len(self) != 1:
            return len(self) > 1
        (stats,) = self.values()
        return stats.squared_deviations > (LARGEST_REWARD_TOLERANCE * stats.mean_reward) ** 2


def same_reward(one: float, other: float, largest_reward: float = 0.0) -> bool:
    tolerance = REWARD_TOLERANCE * abs(one) + LARGEST_REWARD_TOLERANCE * largest_reward
    return abs(one - other) <= tolerance
