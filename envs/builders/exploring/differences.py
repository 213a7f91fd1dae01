"""Whether two series of trials with the same seeds differ by more than chance (McNemar's test).

Only the pairs whose trials disagree count, so even a mild effect shows where both series use their
random numbers alike. If the two are the same step, each such pair is as likely to favour either.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter
from statistics import fmean
from typing import NamedTuple

from decpomdp.envs.builders.exploring.records import END, Successor, TrialResult, same_reward

CRITICAL_VALUE = 36  # chance gives a larger statistic about once in 10**8 times


class Difference(NamedTuple):
    statistic: float  # the square of the difference, divided by its variance
    description: str

    @property
    def significant(self) -> bool:
        return self.statistic > CRITICAL_VALUE


def trials_differ(
    one: TrialResult, other: TrialResult, largest_reward: float = 0.0, rewards_only: bool = False
) -> bool:
    successors_differ = not rewards_only and one.successor != other.successor
    return successors_differ or not same_reward(one.reward, other.reward, largest_reward)


def largest_difference(
    first: Sequence[TrialResult],
    second: Sequence[TrialResult],
    largest_reward: float,
    rewards_only: bool = False,
) -> Difference:
    """Compare two series in reward, next state and observations, and return the clearest gap."""
    discordant = [
        (one, other)
        for one, other in zip(first, second, strict=False)
        if trials_differ(one, other, largest_reward, rewards_only)
    ]
    differences = [Difference(0.0, "")]
    gaps = [
        one.reward - other.reward
        for one, other in discordant
        if not same_reward(one.reward, other.reward, largest_reward)
    ]
    if gaps:
        means = [fmean(trial.reward for trial in series) for series in (first, second)]
        description = f"earns {means[0]:.6g} in one and {means[1]:.6g} in the other"
        differences.append(Difference(sum(gaps) ** 2 / sum(gap * gap for gap in gaps), description))
    lead = Counter[str]()  # by event: how many more times the first series had it
    disagreements = Counter[str]()  # by event: the pairs in which just one trial had it
    for one, other in () if rewards_only else discordant:
        events, other_events = {*_events(one.successor)}, {*_events(other.successor)}
        lead.update(events)
        lead.subtract(other_events)
        disagreements.update(sorted(events ^ other_events))
    for event, pairs in disagreements.items():
        side = "one" if lead[event] > 0 else "the other"
        description = f"{event} in {abs(lead[event])} more of {len(first)} trials in {side}"
        differences.append(Difference(lead[event] ** 2 / pairs, description))
    return max(differences, key=attrgetter("statistic"))


def _events(successor: Successor) -> Iterator[str]:
    """The events whose frequencies are compared, in the words of the error message."""
    state, observations = successor
    masks = f" with the masks {state.allowed}" if any(state.allowed) else ""
    yield "ends the episode" if state == END else f"leads to {state.key}{masks}"
    yield from (f"shows agent {agent} {text}" for agent, text in enumerate(observations))
    yield f"shows the team {', '.join(observations)}"
