"""Rewards for what an agent does to its teammates, beyond the reach of its local model.

A regression of the return to come on the variables gives each value of an outside variable a
*price*. With P the sum of those prices, the local model also pays

    the teammates' rewards + discount * P(after the step) - P(before it).

That is potential-based shaping (Ng, Harada and Russell, 1999). It changes no optimal policy of the
whole model, but it pays at once for a parcel that a teammate takes now and delivers much later.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, offsets
from decpomdp.envs.models.factored.network import Factor
from decpomdp.planners.algorithms.factored_search.frequencies import CLOCK, SAMPLE_WORK, Frequencies
from decpomdp.planners.scopes import Scope, Scopes
from decpomdp.planners.values.factored.rewards import MOST_ENTRIES, expected

MOST_TEAMMATES = 16  # whose variables are priced
MOST_FOLLOWED = 24  # whose rewards are in the return
WIDEST_REWARDS = 4  # are in it, however far away
MOST_PRICED_VALUES = 600  # of all priced variables together
MOST_OTHER_VALUES = 150  # of the further ones in the regression
MOST_PRODUCTS = 2e9  # of the regression: its samples, times its values squared
MOST_FEATURES = 1e7  # its samples, times its values
FEWEST_EPISODES = 200  # with fewer, prices would be mostly noise
RIDGE = 10  # in samples
PRODUCT_WORK = 0.03
FEATURE_WORK = 6


class Neighbourhood(NamedTuple):
    priced: list[int]  # the variables of the teammates whom the agent reaches within a step
    rewards: list[int]  # theirs
    # More variables, and all rewards that may come of the priced ones. Without the variables, a
    # parcel would seem to be worth less than none, as that means that it has got further.
    others: list[int]
    later_rewards: list[int]


def neighbourhood_of(scopes: Scopes, scope: Scope) -> Neighbourhood:
    reached = _reached(scopes, scope)
    followed = [*reached]
    for agent in followed:
        if len(followed) < MOST_FOLLOWED:
            followed += [
                other for other in scopes.neighbours(agent) if other not in (scope.agent, *followed)
            ]
    theirs = {agent: scopes[agent] for agent in followed[:MOST_FOLLOWED]}

    def variables_of(agents: Iterable[int], taken: Sequence[int], most: int) -> list[int]:
        listed = (variable for agent in agents for variable in scopes.variables[agent])
        fresh = [variable for variable in dict.fromkeys(listed) if variable not in taken]
        values = np.cumsum([scopes.network.sizes[variable] for variable in fresh])
        return fresh[: values.searchsorted(most, side="right")]

    priced = variables_of(reached, scope.variables, MOST_PRICED_VALUES)
    others = variables_of(theirs, (*scope.variables, *priced), MOST_OTHER_VALUES)
    rewards = {number for agent in reached for number in theirs[agent].rewards} - {*scope.rewards}
    later = {number for other in (scope, *theirs.values()) for number in other.rewards}
    later.update(scopes.widest_rewards[:WIDEST_REWARDS])
    return Neighbourhood(priced, sorted(rewards), [*scope.variables, *others], sorted(later))


def _reached(scopes: Scopes, scope: Scope) -> list[int]:
    """List some teammates who see what the agent affects, or whose variables read it."""
    network, found = scopes.network, dict[int, None]()
    for slot in sorted(scope.affected):
        for reader in islice(scopes.readers.get(slot, ()), 4 * MOST_TEAMMATES):
            if reader in network.observation_slots:
                found[reader - network.observation_slots.start] = None
            else:
                holders = scopes.holders.get(reader - network.next_slots.start, [])
                found |= dict.fromkeys(holders[: MOST_TEAMMATES + 1])
    return [agent for agent in found if agent != scope.agent][:MOST_TEAMMATES]


def externalities(
    scopes: Scopes, scope: Scope, frequencies: Frequencies, discount: float
) -> list[Factor]:
    """Return further rewards for the local model. They read only its slots, and the step."""
    if frequencies.recording.shape[1] < FEWEST_EPISODES:
        return []
    network, near = scopes.network, neighbourhood_of(scopes, scope)
    if not (near.priced or near.rewards):
        return []
    variables, steps = [*near.priced, *near.others], frequencies.recording.shape[2]
    sizes = [network.sizes[variable] for variable in variables]
    width = sum(sizes) + 1
    episodes = max(int(min(MOST_PRODUCTS / width, MOST_FEATURES) / width / steps), 2)
    values = frequencies.recording[:, :episodes]

    def paid(numbers: list[int]) -> Floats:
        factors = (network.rewards[number] for number in numbers)
        each = (table.take(frequencies.joint(parents, episodes)) for parents, table in factors)
        return sum(each, np.zeros(values.shape[1:]))

    to_come = paid(near.later_rewards)
    for step in reversed(range(steps - 1)):
        to_come[:, step] += discount * to_come[:, step + 1]
    prices, scale = _regression(values[variables], sizes, len(near.priced), to_come)
    work = (PRODUCT_WORK * width + FEATURE_WORK) * width + SAMPLE_WORK * len(near.later_rewards)
    frequencies.budget.spend(work * to_come.size)

    # Where a new value reads the local model, its table tells what the agent does to it. The rest
    # comes about by what teammates make of the shared variables.
    rest, found = paid(near.rewards), []
    by_step = scale if frequencies.steps > 1 else scale.mean(keepdims=True)
    for variable, price in zip(near.priced, prices, strict=False):
        new = network.next_slots[variable]
        change = Factor((variable, new), discount * price - price[:, None])
        if scope.affected.isdisjoint(network.drawn[new].parents):
            rest += scale * change.table[values[variable], values[new]]
            continue
        most = max(MOST_ENTRIES, network.drawn[new].table.size * len(price))
        # As one table, so that what a teammate does stays tied to the state that it is in.
        for parents, worth in map(frequencies.averaged, expected(network, [change], most)):
            if CLOCK not in parents:
                parents, worth = (CLOCK, *parents), worth[None]
            found.append(Factor(parents, (worth.T * by_step).T))
    return [*found, frequencies.mean_of(rest)]


def _regression(
    values: np.ndarray, sizes: list[int], priced: int, to_come: Floats
) -> tuple[list[Floats], Floats]:
    """Fit to_come[episode, step] by one number for each value of values[variable, episode, step].

    Returns those numbers, and for each step a factor on those of the first `priced` variables
    after it. That falls towards the horizon, as less can then come of them.
    """
    first = offsets(np.array(sizes, np.int64))
    features = np.zeros((first[-1], *to_come.shape), np.float32)
    np.put_along_axis(features, values + first[:-1, None, None], 1, axis=0)
    features -= features.mean(axis=1, keepdims=True)  # each step has its own means
    rows, excess = features.reshape(first[-1], to_come.size), to_come - to_come.mean(axis=0)
    unit = np.abs(excess).max() or 1.0
    products = rows @ rows.T + RIDGE * np.eye(first[-1])
    weights = np.linalg.solve(products, rows @ (excess / unit).astype(np.float32).ravel())
    outside, inside = (
        unit * (weights[part].astype(np.float32) @ rows[part]).reshape(to_come.shape).astype(float)
        for part in (slice(first[priced]), slice(first[priced], None))
    )
    left = excess - outside - inside
    spread = (outside**2).sum(axis=0)
    scale = 1 + (outside * left).sum(axis=0) / (spread + spread.mean() + np.finfo(float).tiny)
    return np.split(unit * weights, first[1:-1]), np.append(scale[1:].clip(0, 2), 0)
