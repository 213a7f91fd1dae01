"""How an env treats its random numbers and its attributes, as a few trial episodes show."""

import contextlib
import random
import time
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from decpomdp.envs.builders.exploring.attributes import Attributes, attributes_of
from decpomdp.envs.builders.exploring.records import END, Arrival, Joint, Route, Trial, same_reward
from decpomdp.envs.builders.exploring.snapshots import (
    GLOBAL_GENERATORS,
    Snapshot,
    is_just_seeded,
    position_of,
    seed_all,
)
from decpomdp.envs.builders.exploring.walker import Walker
from decpomdp.envs.drivers import SEEDS

EPISODES, STEPS = 4, 30
FEWEST_ENVS, MOST_ENVS, SECONDS = 3, 16, 2.0  # that are made anew, to see whether all are alike
MANY_EPISODES = 100  # in one of those whose attributes differ
REPEATS = 20  # of an episode, to be sure that hidden noise is not what makes it differ


class Drift(NamedTuple):
    """Attributes that outlast a reset, such as a count of the episodes, or that hold its seed.

    They would make every state a new one, so they are not looked at. That hides nothing unless
    they also change within an episode.
    """

    paths: set[str]
    counts_steps: bool  # whether some rise by the same amount at each step
    hides_state: bool  # whether some change in any other way


def reset_draws(walker: Walker) -> bool:
    """Whether a reset takes numbers from a generator that we know."""
    walker.reset(0)
    walker.latest = Snapshot(walker.driver)
    seed_all(walker.latest.generators, 1)
    unmoved = [*map(position_of, walker.latest.generators)]
    walker.reset(1)
    generators = Snapshot(walker.driver).generators
    return not all(position_of(each) in unmoved or is_just_seeded(each) for each in generators)


def repeats_its_noise(walker: Walker, rng: random.Random) -> bool:
    """Whether steps draw from a generator that every reset puts in one and the same place."""
    for _ in range(EPISODES):
        walker.reset(1)
        positions = [*map(position_of, Snapshot(walker.driver).generators)]
        state = walker.reset(2).state
        pairs = zip(Snapshot(walker.driver).generators, positions, strict=False)
        fixed = [(each, position) for each, position in pairs if position_of(each) == position]
        for _ in range(STEPS if fixed else 0):
            if state != END:
                state = walker.step(walker.driver, walker.any_joint(state, rng))[0].state
        if any(position_of(generator) != position for generator, position in fixed):
            return True
    return False


def differs_when_made_anew(walker: Walker, horizon: int) -> bool:
    """Whether envs from make_env answer the same seeds and actions each in its own way."""
    rng, deadline = random.Random(0), time.monotonic() + SECONDS
    for made in range(0 if walker.method.fresh else MOST_ENVS):
        if made >= FEWEST_ENVS and time.monotonic() > deadline:
            break
        seed_all(GLOBAL_GENERATORS, made)
        other = Walker(walker.make_env, walker.key, walker.team_reward)
        if other.original.env is walker.original.env:
            break
        with contextlib.closing(other):
            if _play_differently(walker, other, horizon, rng):
                return True
    return False


def _play_differently(one: Walker, other: Walker, horizon: int, rng: random.Random) -> bool:
    for episode in range(MANY_EPISODES):
        seed = rng.randrange(SEEDS)
        plays = [_trials(walker, horizon, seed) for walker in (one, other)]
        if not _alike(*plays):
            return all(
                _alike(play, _trials(walker, horizon, seed))
                for walker, play in zip((one, other), plays, strict=True)
                for _ in range(REPEATS)
            )
        if episode >= EPISODES and one.attributes(one.driver) == one.attributes(other.driver):
            break
    return False


def _trials(walker: Walker, horizon: int, seed: int) -> list[Trial]:
    return [Trial(*step[2:]) for step in _steps(walker, horizon, random.Random(seed))]


def _alike(play: list[Trial], other: list[Trial]) -> bool:
    return all(
        one.arrival == two.arrival and same_reward(one.reward, two.reward)
        for one, two in zip(play, other, strict=False)
    )


def drift_of(walker: Walker, horizon: int, rng: random.Random) -> Drift:
    """Play episodes thrice with the same seeds. The first leaves the env as the others do."""
    paths, episodes = set[str](), list[list[Attributes]]()
    for seed in [rng.randrange(SEEDS) for _ in range(EPISODES)]:
        _, once, again = ([*_episode(walker, horizon, random.Random(seed))] for _ in range(3))
        for (arrival, held), (same, later) in zip(once, again, strict=False):
            if arrival != same:
                break
            paths |= {path for path, _ in held.items() ^ later.items()}
        episodes.append([held for arrival, held in once if arrival.state != END])
        walker.reset(seed)
        paths |= {path for path, text in attributes_of(walker.driver).items() if text == str(seed)}
    rises = [
        {
            _rise(before.get(path), after.get(path))
            for steps in episodes
            for before, after in pairwise(steps)
        }
        for path in paths
    ]
    changing = [amounts for amounts in rises if amounts - {0}]
    return Drift(
        paths, bool(changing), any(len(amounts) > 1 or None in amounts for amounts in changing)
    )


def _episode(
    walker: Walker, horizon: int, rng: random.Random
) -> Iterator[tuple[Arrival, Attributes]]:
    if walker.method.fresh:
        walker.renew()
    steps = _steps(walker, horizon, rng)
    return ((arrival, attributes_of(walker.driver)) for _, _, arrival, _ in steps)


def _steps(
    walker: Walker, horizon: int, rng: random.Random
) -> Iterator[tuple[Route, Joint | None, Arrival, float]]:
    """Of an episode with random actions."""
    return walker.episode(
        (), lambda state, _: walker.any_joint(state, rng), min(horizon, STEPS), rng
    )


def _rise(before: str | None, after: str | None) -> int | None:
    """None for a change that is not that of a count."""
    if before and after and before.isdigit() and after.isdigit():
        return int(after) - int(before)
    return 0 if before == after else None
