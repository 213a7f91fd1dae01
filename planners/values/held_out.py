"""What a policy earns in an explored env, judged by the trials that were held out from planning.

The policy's value in the held-out table is the estimate. Its error follows by the delta method:
a row with n trials that an episode takes w times adds w² / n times the variance, over that row's
outcomes, of the return that is then to come. Episodes in the table tell both w and that variance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, distinct_rows, geometric_sum, totals
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.values.agents import GraphAgent
from decpomdp.planners.values.batches import Steps, batched_returns, batched_steps
from decpomdp.planners.values.errors import (
    MISSED_EVENTS,
    largest_effect,
)
from decpomdp.planners.values.value import Value, value_of
from decpomdp.policies.graph import Graph

MOST_EPISODES = 10_000  # that are played to see how a policy uses the rows
MOST_STEPS = 500_000  # in all those episodes


class Estimate(NamedTuple):
    value: float
    error: float  # its standard error


def estimate_in_env(
    model: TableModel, graphs: Sequence[Graph], horizon: int, native: bool = False
) -> Estimate:
    """Estimate a policy's value in the env. See error_of_trials for `native`."""
    held_out, episodes = model.for_values, episodes_for(horizon)
    agents = [*map(GraphAgent, graphs, held_out.spaces.action_counts)]
    steps = [*batched_steps(held_out, agents, horizon, episodes, np.random.default_rng(0))]
    error = error_of_trials(model, steps, episodes, horizon, native)
    if (value := value_of(held_out, graphs, horizon, deviation=False)).kind == "exact":
        return Estimate(value.mean, error)
    sampled = Value.of_returns(batched_returns(held_out, steps, episodes))
    noise = sampled.with_rare_events(held_out, horizon).error
    return Estimate(sampled.mean, math.hypot(error, noise))


def episodes_for(horizon: int) -> int:
    return min(MOST_EPISODES, MOST_STEPS // horizon + 2)


def error_without_trials(model: TableModel, horizon: int) -> float:
    """Return the whole range of returns, for a file of version 1, which has no held-out trials."""
    return float(np.ptp(np.append(model.table.reward, 0)) * geometric_sum(model.discount, horizon))


def error_of_trials(
    model: TableModel, steps: Sequence[Steps], episodes: int, horizon: int, native: bool
) -> float:
    """Compute the standard error from the steps of episodes that were played in model.for_values.

    There an observation that the model lacks is replaced, as our controllers replace it. A `native`
    policy would see the true one, so all that follows such a step is in doubt.
    """
    held_out = model.for_values
    if (trials := held_out.trials) is None:
        return error_without_trials(model, horizon) * model.estimated
    row, outcome, to_come = _draws(held_out, steps, episodes)
    rows, which = np.unique(row, return_inverse=True)
    visits, made = np.bincount(which), trials.made[rows]
    to_come = to_come - (totals(which, to_come, len(rows)) / visits)[which]
    outcome_mean = (totals(outcome, to_come, 0) / np.bincount(outcome))[outcome]
    variance = totals(which, outcome_mean**2, len(rows)) / visits
    use = visits / episodes
    random = made > 0
    spread = float((use**2 * variance / np.maximum(made - 1, 1)) @ random)
    effect = max(largest_effect(model, horizon), largest_effect(held_out, horizon))
    missed = MISSED_EVENTS * effect * (use[random] / made[random]).max(initial=0)
    unmet = effect * min(float(use @ trials.unmet[rows]), 1) * native
    return math.hypot(math.sqrt(spread), missed, unmet)


def _draws(model: TableModel, steps: Sequence[Steps], episodes: int) -> tuple[Ints, Ints, Floats]:
    """List for each reset and step its row, a number for its outcome, and the return to come."""
    returns, first = np.zeros(episodes), np.full((episodes, 1 + len(model.agents)), -1)
    parts = []
    for step in reversed(steps):
        returns[step.episode] += model.discount**step.time * step.reward
        joint = np.ravel_multi_index(tuple(step.actions), model.spaces.action_counts)
        arrival = np.column_stack([step.next_state, *step.next_seen])
        parts.append(
            (joint * len(model.states) + step.state, arrival, step.reward, returns[step.episode])
        )
        first[step.episode] = np.column_stack([step.state, *step.seen])
    parts.append(
        (np.full(episodes, len(model.table.first) - 1), first, np.zeros(episodes), returns)
    )
    row, arrival, reward, to_come = map(np.concatenate, zip(*parts, strict=True))
    outcome, _ = distinct_rows([row, *arrival.T, np.unique(reward, return_inverse=True)[1]])
    return row, outcome, to_come
