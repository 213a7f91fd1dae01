"""What exploration writes down. It is plain data, which can go from one process to another."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from statistics import fmean
from typing import NamedTuple

from decpomdp.envs.drivers import Allowed

CERTAIN = 36  # chance passes a squared difference of so many variances about once in 10**8
# Rewards are the same if they differ by less than these shares of themselves, or of the env's
# largest. Many are the difference of two scores in float32.
SAME_REWARD, SAME_OF_LARGEST = 1e-4, 1e-7

Joint = tuple[int, ...]  # a joint action, as an index for each agent


class State(NamedTuple):
    key: str  # the text of the user's
    allowed: tuple[Allowed, ...]


END = State("(end)", ())  # all episodes that are over


def choices_of(allowed: Allowed, actions: int) -> Sequence[int]:
    """An agent that waits has its first action."""
    return range(actions) if allowed is None else allowed or (0,)


class Arrival(NamedTuple):
    state: State
    seen: tuple[str, ...]  # [agent] the text of its observation


class Trial(NamedTuple):
    arrival: Arrival
    reward: float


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


def differ(one: Trial, other: Trial, largest: float, rewards_only: bool = False) -> bool:
    moved_apart = not rewards_only and one.arrival != other.arrival
    return moved_apart or not same_reward(one.reward, other.reward, largest)


class Difference(NamedTuple):
    strength: float  # its square, in variances. From CERTAIN on, chance cannot explain it
    text: str


def difference(
    ours: Sequence[Trial], theirs: Sequence[Trial], largest: float, rewards_only: bool = False
) -> Difference:
    """The starkest one between two series of trials with the same seeds.

    Only the pairs that went apart count, so even a mild effect shows where both draw alike. If the
    two are the same step, each such pair is as likely to favour either (McNemar's test).
    """
    apart = [
        pair for pair in zip(ours, theirs, strict=False) if differ(*pair, largest, rewards_only)
    ]
    found = [Difference(0.0, "")]
    gaps = [a.reward - b.reward for a, b in apart if not same_reward(a.reward, b.reward, largest)]
    if gaps:
        first, second = (fmean(trial.reward for trial in trials) for trials in (ours, theirs))
        text = f"earns {first:.6g} in one and {second:.6g} in the other"
        found.append(Difference(sum(gaps) ** 2 / sum(gap * gap for gap in gaps), text))
    lead, splits = Counter[str](), Counter[str]()
    for one, other in () if rewards_only else apart:
        features = {*_features(one.arrival)}, {*_features(other.arrival)}
        lead.update(sorted(features[0]))
        lead.subtract(sorted(features[1]))
        splits.update(sorted(features[0] ^ features[1]))
    for feature, times in splits.items():
        side = "one" if lead[feature] > 0 else "the other"
        text = f"{feature} in {abs(lead[feature])} more of {len(ours)} trials in {side}"
        found.append(Difference(lead[feature] ** 2 / times, text))
    return max(found, key=attrgetter("strength"))


def _features(arrival: Arrival) -> Iterator[str]:
    state = arrival.state
    masks = f" with the masks {state.allowed}" * any(state.allowed)
    yield "ends the episode" if state == END else f"leads to {state.key}{masks}"
    yield from (f"shows agent {agent} {seen}" for agent, seen in enumerate(arrival.seen))
    yield f"shows the team {', '.join(arrival.seen)}"
