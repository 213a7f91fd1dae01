"""Seeded families of generated models, unlike each other and unlike the built-ins.

A family is a function from a random generator to a model. `FAMILIES` gives each a short horizon, at
which maa proves the optimum within seconds and the other planners can miss it.
"""

import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from decpomdp import Model
from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.builders.rules import Result, coin, independent

Actions = tuple[int, ...]


def lock(rng: Generator) -> Model:
    """Sure moves and clues from an unknown state. Both must call in state 0; any call resets."""
    states, actions = 8, _joint([4, 4])
    moves = np.eye(states)[[rng.permutation(states) for _ in actions]]
    callers = (actions == 0).sum(axis=1)
    moves[callers > 0] = 1 / states
    rewards = np.repeat(np.array([-1.0, -20.0, -50.0])[callers, None], states, axis=1)
    rewards[callers == 2, 0] = 100
    clues = rng.integers(2, size=(2, len(actions), states)) * (callers == 0)[:, None]
    return _assembled(moves, list(np.eye(2)[clues]), rewards, [4, 4])


def signalling(rng: Generator) -> Model:
    """One agent glimpses a secret and the other must name it. Words cost, and mean nothing yet."""
    secrets = 3
    prior, prizes = rng.dirichlet(np.full(secrets, 8)), rng.uniform(8, 16, secrets)
    glimpses = _noisy(np.arange(secrets), secrets, rng.uniform(0.85, 1))
    prices, garbled = rng.uniform(0, 1.5, (secrets, 2)), rng.uniform(0, 0.1)
    penalty, changes = rng.uniform(10, 16), rng.uniform(0, 0.1)

    def outcomes(secret: int, actions: Actions) -> Iterator[Result]:
        word, guess = actions  # the last guess is to wait
        waits = guess == secrets
        gain = 0 if waits else prizes[secret] if guess == secret else -penalty
        redrawn = changes if waits else 1
        for after, chance in [(secret, 1 - redrawn), *enumerate(redrawn * prior)]:
            views = [enumerate(glimpses[after]), coin(1 - word, word, garbled)]
            for seen, likelihood in independent(views):
                yield after, seen, chance * likelihood, gain - prices[secret, word]

    return Model.from_rules(
        dict(enumerate(prior)), outcomes, actions=[2, secrets + 1], observations=[secrets, 2]
    )


def sparse(rng: Generator) -> Model:
    """Two next states a move, nearly sure clues, and a reward for one move in twenty."""
    states, moves = 12, 9
    rewards = np.zeros(moves * states)
    paying = rng.choice(len(rewards), len(rewards) // 20, replace=False)
    rewards[paying] = rng.uniform(5, 20, len(paying))
    views = [_noisy(rng.integers(2, size=(moves, states)), 2, 0.95) for _ in range(2)]
    return _assembled(_branching(rng, moves, states, 2), views, rewards.reshape(moves, -1), [3, 3])


def mazes(rng: Generator) -> Model:
    """Each agent walks its own maze, surely but from an unknown room. Some pairs of rooms pay."""
    rooms, doors = 5, 3
    leads_to = rng.permuted(np.tile(np.arange(rooms), (2, doors, 1)), axis=2)
    colours = rng.permuted(np.tile(np.arange(rooms) % 2, (2, 1)), axis=1)
    prizes = -rng.uniform(0, 2, (rooms, rooms))
    prizes[rng.permutation(rooms)[:2], rng.permutation(rooms)[:2]] = rng.uniform(6, 12, 2)

    def outcomes(state: tuple[int, ...], actions: Actions) -> Iterator[Result]:
        after = tuple(leads_to[[0, 1], actions, state].tolist())
        yield after, colours[[0, 1], after].tolist(), 1.0, prizes[after]

    start = dict.fromkeys(itertools.product(range(rooms), repeat=2), rooms**-2)
    return Model.from_rules(start, outcomes, actions=[doors] * 2, observations=[2, 2])


def turns(rng: Generator) -> Model:
    """By turns, an agent passes or bets on its own card, which only the other sees. A bet draws a
    new card. The mover then sees the other's card, and the other sees whether it passed."""
    decks, fees = rng.dirichlet([6, 6], 2), rng.uniform(0, 2, 2)
    payoffs = rng.normal(0, 2, (2, 2, 2, 2))  # [mover, bet, its card, the other's card]
    payoffs += np.where(np.eye(2), 8, -10)[..., None]
    misread = rng.uniform(0, 0.1)

    def outcomes(state: tuple[int, int, int], actions: Actions) -> Iterator[Result]:
        mover, held, other = state
        bet = actions[mover]
        passes = bet == 2
        gain = -fees[mover] if passes else payoffs[mover, bet, held, other]
        drawn = [(held, 1.0)] if passes else enumerate(decks[mover])
        for (card, view), chance in independent([drawn, coin(1 - other, other, misread)]):
            seen = (int(passes), view) if mover else (view, int(passes))
            yield (1 - mover, other, card), seen, chance, gain

    start = {(0, *cards): chance for cards, chance in independent(map(enumerate, decks))}
    return Model.from_rules(start, outcomes, actions=[3, 3], observations=[2, 2])


def unequal(rng: Generator) -> Model:
    """One agent sees much and can do little, one the reverse, and a third is blind."""
    states, actions = 8, [2, 5, 2]
    moves = math.prod(actions)
    views = [
        _noisy(rng.permutation(states) % 4, 4, 1),
        _noisy(rng.integers(2, size=(moves, states)), 2, 0.8),
        np.ones((states, 1)),
    ]
    rewards = rng.normal(0, 2, (moves, states)) ** 3  # a few moves matter far more than the rest
    return _assembled(_branching(rng, moves, states, 1), views, rewards, actions)


def relay(rng: Generator) -> Model:
    """Three agents in a line. The first sees a bit, the last is paid to match it, and each hears
    only the one before. Passing the bit on has a price."""
    flips, garbled = rng.uniform(0.02, 0.12, 2), rng.uniform(0, 0.1, 3)
    prices, prizes = rng.uniform(0, 2, (2, 2)), rng.uniform(5, 10, 2)
    penalty = rng.uniform(10, 16)

    def outcomes(bit: int, actions: Actions) -> Iterator[Result]:
        *words, guess = actions  # the last guess is to wait
        gain = 0 if guess == 2 else prizes[bit] if guess == bit else -penalty
        for after, chance in coin(1 - bit, bit, flips[bit]):
            told = zip([after, *words], garbled, strict=True)
            for seen, likelihood in independent(coin(1 - word, word, risk) for word, risk in told):
                yield after, seen, chance * likelihood, gain - prices[[0, 1], words].sum()

    return Model.from_rules({0: 0.5, 1: 0.5}, outcomes, actions=[2, 2, 3], observations=[2] * 3)


def quorum(rng: Generator) -> Model:
    """Four agents with private clues. A hunt pays only if the right ones, and no others, join."""
    agents, states = 4, 4
    actions = _joint([2] * agents)
    rewards = np.repeat(-actions @ rng.uniform(1, 3, (agents, 1)), states, axis=1)
    teams = rng.choice(np.flatnonzero(actions.sum(axis=1) >= 2), states, replace=False)
    rewards[teams, np.arange(states)] += rng.uniform(15, 30, states)
    drift = 0.8 * np.eye(states) + 0.2 * rng.dirichlet(np.ones(states), states)
    moves = np.tile(drift, (len(actions), 1, 1))
    moves[teams, np.arange(states)] = rng.dirichlet(np.full(states, 0.5), states)
    views = [_noisy(rng.permutation(states) % 2, 2, rng.uniform(0.8, 1)) for _ in range(agents)]
    return _assembled(moves, views, rewards, [2] * agents)


def ring(rng: Generator) -> Model:
    """Five agents pass a token round a ring. Neighbours are paid in pairs, by where it is."""
    agents = 5
    actions, places = _joint([2] * agents), np.arange(agents)
    payoffs = rng.normal(0, 2, (agents, 2, 2, agents))  # [pair, action, neighbour's, token's place]
    rewards = payoffs[places, actions, np.roll(actions, -1, axis=1)].sum(axis=1)
    passes = rng.uniform(0.7, 1, agents)[:, None]
    ways = np.eye(agents)[(places + 2 * actions - 1) % agents]  # its holder picks the way
    near = [((places - agent) % agents < 2).astype(int) for agent in places]
    views = [_noisy(truth, 2, rng.choice([0.9, 1])) for truth in near]
    return _assembled(passes * ways + (1 - passes) * np.eye(agents), views, rewards, [2] * agents)


def investment(rng: Generator) -> Model:
    """A discounted ladder. Each level takes its own joint action, and both must cash in at once."""
    height, actions = 5, _joint([3, 3])
    discount, slips = rng.uniform(0.75, 0.92), rng.uniform(0.15, 0.35, height)
    levels, unit = np.arange(height), np.eye(height)
    moves = np.tile(0.5 * unit + 0.5 * unit[np.maximum(levels - 1, 0)], (len(actions), 1, 1))
    keys = rng.choice(np.flatnonzero(actions.all(axis=1)), height)
    above = unit[np.minimum(levels + 1, height - 1)]
    moves[keys, levels] = slips[:, None] * unit + (1 - slips[:, None]) * above
    cashing = (actions == 0).sum(axis=1)
    moves[cashing > 0] = start = np.append(rng.dirichlet([8, 8, 8]), [0, 0])
    worth = rng.uniform(0.8, 1.2, height) * 3.0**levels
    rewards = np.outer(cashing == 2, worth) - (2 - cashing[:, None])
    views = [_noisy(rng.permutation(height) % 2, 2, rng.uniform(0.85, 1)) for _ in range(2)]
    return _assembled(moves, views, rewards, [3, 3], discount, start)


def hazard(rng: Generator) -> Model:
    """Small steady gains, where the better moves risk a rare loss a thousand times as large."""
    states, moves = 6, 9
    gains = rng.uniform(0, 10, (moves, states))
    risks = gains * rng.exponential(3e-4, gains.shape) * (rng.random(gains.shape) < 0.4)
    transitions = np.zeros((moves, states + 1, states + 1))  # the last state is the wreck
    transitions[:, :-1, :-1] = _branching(rng, moves, states, 3) * (1 - risks[..., None])
    transitions[:, :-1, -1] = risks
    transitions[:, -1, :-1] = 1 / states
    rewards = np.zeros_like(transitions)
    rewards[:, :-1] = gains[..., None]
    rewards[:, :-1, -1] = -10_000
    views = [_noisy(rng.integers(2, size=(moves, states + 1)), 2, 0.85) for _ in range(2)]
    return _assembled(transitions, views, rewards, [3, 3], start=transitions[0, -1])


class Family(NamedTuple):
    generate: Callable[[Generator], Model]
    horizon: int  # the short one

    def model(self, seed: int) -> Model:
        """Families draw from unrelated streams, even for one seed."""
        name = zlib.crc32(self.generate.__name__.encode())
        return self.generate(np.random.default_rng([name, seed]))


FAMILIES = {
    family.generate.__name__: family
    for family in (
        Family(lock, 4),
        Family(signalling, 4),
        Family(sparse, 4),
        Family(mazes, 6),
        Family(turns, 6),
        Family(unequal, 4),
        Family(relay, 4),
        Family(quorum, 3),
        Family(ring, 3),
        Family(investment, 5),
        Family(hazard, 5),
    )
}


def _joint(counts: Sequence[int]) -> Ints:
    """[joint action, agent]"""
    return np.array(list(itertools.product(*map(range, counts))))


def _noisy(truth: Ints, count: int, accuracy: float) -> Floats:
    """[..., observation]: the truth, or else any other observation alike."""
    return np.where(np.eye(count, dtype=bool)[truth], accuracy, (1 - accuracy) / (count - 1))


def _branching(rng: Generator, moves: int, states: int, branches: int) -> Floats:
    """[move, state, next state], with so many next states in each row."""
    chances = np.zeros((moves, states, states))
    chances[..., :branches] = rng.dirichlet(np.ones(branches), (moves, states))
    return rng.permuted(chances, axis=2)


def _assembled(
    transitions: Floats,
    views: Sequence[Floats],
    rewards: Floats,
    actions: Sequence[int],
    discount: float = 1.0,
    start: Floats | None = None,
) -> Model:
    """Each agent's view is [joint action, next state, observation], or lacks the first axis.

    The start is uniform unless given.
    """
    moves, states, _ = transitions.shape
    seen = np.ones((moves, states, 1))
    for view in views:
        seen = (seen[..., None] * view[..., None, :]).reshape(moves, states, -1)
    return Model.from_arrays(
        transitions,
        seen,
        rewards,
        np.full(states, 1 / states) if start is None else start,
        actions=actions,
        observations=[view.shape[-1] for view in views],
        discount=discount,
    )
