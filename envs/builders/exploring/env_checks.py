"""Checks before exploring: how an env treats its seeds and its attributes, in a few episodes."""

import contextlib
import random
import time
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.attributes import Attributes, attributes_of
from decpomdp.envs.builders.exploring.differences import trials_differ
from decpomdp.envs.builders.exploring.records import END, Successor, TrialResult
from decpomdp.envs.builders.exploring.snapshots import (
    GLOBAL_GENERATORS,
    Snapshot,
    generator_state,
    is_just_seeded,
    seed_all,
)
from decpomdp.envs.builders.exploring.stepping import EnvStepper
from decpomdp.envs.drivers import SEED_LIMIT

EPISODES_PER_CHECK = 4
MAX_EPISODE_STEPS = 30
MIN_ENVS_COMPARED = 3
MAX_ENVS_COMPARED = 16
MAX_COMPARING_SECONDS = 2.0  # after which no more envs are made than the minimum
MAX_EPISODES_COMPARED = 100  # between two envs whose attributes differ
CONFIRMING_REPEATS = 20  # of an episode, to be sure that hidden noise is not what makes it differ


class PersistentAttributes(NamedTuple):
    """Attributes that outlast a reset, such as a count of the episodes, or that hold its seed.

    They would make every state a new one, so they are ignored. That hides nothing unless they also
    change within an episode.
    """

    paths: set[str]
    counts_steps: bool  # whether some change within an episode, as a count of the steps does
    hides_state: bool  # whether some change other than by the same amount at every step


def reset_is_random(stepper: EnvStepper) -> bool:
    """Whether a reset draws from a random number generator that we know."""
    stepper.reset(0)
    stepper.take_snapshot()
    seed_all(stepper.snapshot.generators, 1)
    seeded_states = [*map(generator_state, stepper.snapshot.generators)]
    stepper.reset(1)
    return not all(
        generator_state(generator) in seeded_states or is_just_seeded(generator)
        for generator in Snapshot(stepper.driver, stepper.table).generators
    )


def check_noise_follows_seed(stepper: EnvStepper, rng: random.Random) -> None:
    """Refuse an env whose steps draw from a generator that every reset puts in the same state."""
    for _ in range(EPISODES_PER_CHECK):
        stepper.reset(1)
        after_reset = [*map(generator_state, Snapshot(stepper.driver, stepper.table).generators)]
        state = stepper.reset(2).state
        pairs = zip(Snapshot(stepper.driver, stepper.table).generators, after_reset, strict=False)
        fixed = [(generator, old) for generator, old in pairs if generator_state(generator) == old]
        for _ in range(MAX_EPISODE_STEPS if fixed else 0):
            if state != END:
                joint_action = stepper.random_joint_action(state, rng)
                state = stepper.step(stepper.driver, joint_action).successor.state
        if any(generator_state(generator) != old for generator, old in fixed):
            raise DecPomdpError(
                "the env's reset gives a generator the same seed every time, so all its episodes "
                "have the same noise, which no model of probabilities can hold. Let reset use the "
                "seed that it is given"
            )


def check_envs_are_alike(stepper: EnvStepper, horizon: int) -> None:
    """Refuse a make_env whose envs answer the same seeds and actions differently."""
    if stepper.strategy.new_env_per_reset:
        return
    rng = random.Random(0)
    deadline = time.monotonic() + MAX_COMPARING_SECONDS
    for envs_made in range(MAX_ENVS_COMPARED):
        if envs_made >= MIN_ENVS_COMPARED and time.monotonic() > deadline:
            return
        seed_all(GLOBAL_GENERATORS, envs_made)
        other = EnvStepper(stepper.make_env, stepper.key, stepper.team_reward)
        if other.original.env is stepper.original.env:
            return
        with contextlib.closing(other):
            if _envs_differ(stepper, other, horizon, rng):
                raise DecPomdpError(
                    "each call of make_env gives another problem: with the same seeds and actions, "
                    "two of its envs go different ways. If the constructor draws something, such "
                    "as a layout, give it a fixed seed to plan for one layout, or draw in reset to "
                    "plan for all"
                )


def _envs_differ(one: EnvStepper, other: EnvStepper, horizon: int, rng: random.Random) -> bool:
    for number in range(MAX_EPISODES_COMPARED):
        seed = rng.randrange(SEED_LIMIT)
        episodes = [[*_random_episode(stepper, horizon, seed)] for stepper in (one, other)]
        if _episodes_differ(*episodes):
            return not any(
                _episodes_differ(episode, [*_random_episode(stepper, horizon, seed)])
                for stepper, episode in zip((one, other), episodes, strict=True)
                for _ in range(CONFIRMING_REPEATS)
            )
        enough = number >= EPISODES_PER_CHECK and one.table == other.table
        if enough and one.attributes(one.driver) == one.attributes(other.driver):
            break
    return False


def _episodes_differ(episode: list[TrialResult], other: list[TrialResult]) -> bool:
    return any(map(trials_differ, episode, other))


def find_persistent_attributes(
    stepper: EnvStepper, horizon: int, rng: random.Random
) -> PersistentAttributes:
    """Find the attributes that differ when an episode is played again with the same seeds."""
    paths: set[str] = set()
    episodes: list[list[Attributes]] = []
    for seed in [rng.randrange(SEED_LIMIT) for _ in range(EPISODES_PER_CHECK)]:
        # A first play, which is not compared, leaves the env as the second one does.
        _, second, third = (_attributes_along_episode(stepper, horizon, seed) for _ in range(3))
        for (successor, attributes), (successor_again, attributes_again) in zip(
            second, third, strict=False
        ):
            if successor != successor_again:
                break
            paths |= {path for path, _ in attributes.items() ^ attributes_again.items()}
        episodes.append([attributes for successor, attributes in second if successor.state != END])
        stepper.reset(seed)
        after_reset = attributes_of(stepper.driver, stepper.table)
        paths |= {path for path, text in after_reset.items() if text == str(seed)}

    steps = [step for episode in episodes for step in pairwise(episode)]
    counts_steps = hides_state = False
    for path in paths:
        increments = {_increment(before.get(path), after.get(path)) for before, after in steps}
        if increments - {0}:
            counts_steps = True
            hides_state |= len(increments) > 1 or None in increments
    return PersistentAttributes(paths, counts_steps, hides_state)


def _attributes_along_episode(
    stepper: EnvStepper, horizon: int, seed: int
) -> list[tuple[Successor, Attributes]]:
    if stepper.strategy.new_env_per_reset:
        stepper.remake_env()
    trials = _random_episode(stepper, horizon, seed)
    return [(trial.successor, attributes_of(stepper.driver, stepper.table)) for trial in trials]


def _random_episode(stepper: EnvStepper, horizon: int, seed: int) -> Iterator[TrialResult]:
    rng = random.Random(seed)
    length = min(horizon, MAX_EPISODE_STEPS)
    steps = stepper.episode(
        (), lambda state, _: stepper.random_joint_action(state, rng), length, rng
    )
    return (trial for _, _, trial in steps)


def _increment(before: str | None, after: str | None) -> int | None:
    """By how much a count has risen, or None if something other than a count has changed."""
    if before and after and before.isdigit() and after.isdigit():
        return int(after) - int(before)
    return 0 if before == after else None
