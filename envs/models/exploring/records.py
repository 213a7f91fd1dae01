"""What exploration writes down. It is plain data, which can go from one process to another."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from decpomdp.envs.models.drivers import Allowed

CERTAIN = 40  # chance passes a squared difference of so many variances less than once in 10**8
# Rewards are the same if they differ by less than these shares of themselves, or of the env's
# largest. Many are the difference of two scores in float32.
SAME_REWARD, SAME_OF_LARGEST = 1e-4, 1e-7

Joint = tuple[int, ...]  # a joint action, as an index for each agent


class State(NamedTuple):
    key: str  # the text of the user's
    allowed: tuple[Allowed, ...]


END = State("(end)", ())  # all episodes that are over


class Arrival(NamedTuple):
    state: State
    seen: tuple[str, ...]  # [agent] the text of its observation


class Leg(NamedTuple):
    """One step of the way to a state. With the same seed, it should lead there again."""

    joint: Joint | None  # None for the reset
    seed: int
    state: State


Route = tuple[Leg, ...]


@dataclass(slots=True)
class Count:
    times: int
    reward: float  # the mean
    scatter: float  # the sum of the rewards' squared deviations
    seed: int  # of one such trial

    def add(self, other: "Count") -> None:
        times, step = self.times + other.times, other.reward - self.reward
        self.scatter += other.scatter + step * step * self.times * other.times / times
        self.reward, self.times = self.reward + step * other.times / times, times


class Tally(dict[Arrival, Count]):
    """The trials of one joint action in one state, or of the reset."""

    drew = False  # whether a generator moved

    def add(self, arrival: Arrival, count: Count) -> None:
        if self.setdefault(arrival, count) is not count:
            self[arrival].add(count)

    @property
    def trials(self) -> int:
        return sum(count.times for count in self.values())

    @property
    def varies(self) -> bool:
        whole = self.whole()
        return len(self) > 1 or whole.scatter > (SAME_OF_LARGEST * whole.reward) ** 2

    def whole(self) -> Count:
        whole = Count(0, 0.0, 0.0, 0)
        for count in self.values():
            whole.add(count)
        return whole


def same_reward(one: float, other: float, largest: float = 0.0) -> bool:
    return abs(one - other) <= SAME_REWARD * abs(one) + SAME_OF_LARGEST * largest


def difference(one: Tally, other: Tally, largest: float, rewards_only: bool = False) -> str | None:
    """What two tallies of equal size say that chance cannot explain, if anything."""
    if not (one and other):
        return None
    ours, theirs = one.whole(), other.whole()
    variance = (ours.scatter + theirs.scatter) / ours.times**2
    gap = ours.reward - theirs.reward
    if gap * gap > CERTAIN * variance and not same_reward(ours.reward, theirs.reward, largest):
        return f"earns {ours.reward:.6g} in one and {theirs.reward:.6g} in the other"
    features = [Counter[str](), Counter[str]()]
    for counter, tally in zip(features, () if rewards_only else (one, other), strict=False):
        for arrival, count in tally.items():
            counter.update(dict.fromkeys(_features(arrival), count.times))
    for feature in features[0] | features[1]:
        first, second = (counter[feature] for counter in features)
        if (first - second) ** 2 > CERTAIN * (first + second):  # by Hoeffding's inequality
            return (
                f"{feature} in {first} of {ours.times} trials in one, and in {second} in the other"
            )
    return None


def _features(arrival: Arrival) -> Iterator[str]:
    state = arrival.state
    masks = f" with the masks {state.allowed}" * any(state.allowed)
    yield "ends the episode" if state == END else f"leads to {state.key}{masks}"
    yield from (f"shows agent {agent} {seen}" for agent, seen in enumerate(arrival.seen))
    yield f"shows the team {', '.join(arrival.seen)}"
