"""Epsilon of Theorem 1 (Seuken and Zilberstein, 2007), and the error figure that the paper gives.

The figure is no guarantee for imbdp, which searches one set of observations for all actions. See
docs/planners.md.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, owners, row_blocks, totals
from decpomdp.core.errors import whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.planners.kernels.types import Tables
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.tables import trimmed_tables

MOST_EXACT_CELLS = 4e6  # beliefs times the table that each one needs: some tens of MB
MOST_EXACT_SUBSETS = 5000  # at any max_obs, so that whether epsilon is exact does not depend on it


class Coverage(NamedTuple):
    epsilon: float
    exact: bool  # otherwise epsilon is a lower bound
    error_figure: float  # horizon^2 (1 - epsilon) (largest reward - smallest reward)


def observation_coverage(model: Model | FilePath, horizon: int, max_obs: int) -> Coverage:
    """Compute the epsilon of Theorem 1 of Seuken and Zilberstein (2007), and its error figure.

    Epsilon is the least, over reachable beliefs and joint actions, of the probability that the best
    `max_obs` observations of each agent cover. The error figure is no guarantee for imbdp.

    Args:
        model: A Model, the name of a built-in problem, or a file.
        horizon: The number of steps.
        max_obs: How many observations each agent keeps.

    Returns:
        A named tuple of `epsilon`, `exact` (False if epsilon is only a lower bound) and
        `error_figure`, which is horizon^2 (1 - epsilon) (largest reward - smallest reward).

    Example:
        >>> coverage = decpomdp.observation_coverage("tiger", 2, max_obs=1)
        >>> round(coverage.epsilon, 4), coverage.exact
        (0.25, True)
    """
    model, max_obs = as_model(model), whole_number("max_obs", max_obs)
    reduction = reduction_of(model)
    steps = check_horizon(horizon, model.horizon) + reduction.lead
    return interruptible(
        lambda meter: coverage_of(trimmed_tables(reduction.model, meter), steps, max_obs)
    )


def coverage_of(tables: Tables, horizon: int, max_obs: int) -> Coverage:
    kept = np.minimum(tables.observations, max_obs).tolist()
    if kept == tables.observations.tolist():
        return Coverage(1.0, True, 0.0)
    joint = _observation_distributions(tables, horizon)
    epsilon = _lower_bound(tables, kept) if joint is None else _best_cover(joint, kept).min()
    epsilon = min(float(epsilon), 1.0)
    error_figure = horizon**2 * (1 - epsilon) * float(np.ptp(tables.reward))
    return Coverage(epsilon, joint is not None, error_figure)


def _observation_distributions(tables: Tables, horizon: int) -> Floats | None:
    """Return [belief and joint action, each agent's observation...], or None if too large."""
    joint_actions, states = tables.reward.shape
    cells = joint_actions * len(tables.parts) * states
    subsets = math.prod(math.comb(count, count // 2) for count in tables.observations[:-1].tolist())
    large = subsets > MOST_EXACT_SUBSETS or max(cells, len(tables.probability)) > MOST_EXACT_CELLS
    if large or not tables.combined:
        return None
    from scipy.sparse import csr_array

    action, state = np.divmod(owners(tables.first), states)
    column = (action * len(tables.parts) + tables.observation) * states + tables.next_state
    step = csr_array((tables.probability, (state, column)), shape=(states, cells))
    beliefs, seen, distributions = tables.start[None], set[bytes](), list[Floats]()
    for _ in range(horizon):
        fresh = {
            key: belief for belief in beliefs if (key := belief.round(12).tobytes()) not in seen
        }
        seen.update(fresh)
        if len(seen) * cells > MOST_EXACT_CELLS:
            return None
        if not fresh:
            break
        joint = (np.array(list(fresh.values())) @ step).reshape(-1, states)
        chance = joint.sum(axis=1)
        distributions.append(chance.reshape(-1, *tables.observations))
        beliefs = joint[chance > 0] / chance[chance > 0, None]
    return np.concatenate(distributions)


def _best_cover(joint: Floats, kept: list[int]) -> Floats:
    """Return the most probability that kept[agent] observations cover in each distribution."""
    if len(kept) == 1:
        return np.asarray(np.sort(joint, axis=1)[:, -kept[0] :].sum(axis=1))
    best = np.zeros(len(joint))
    for subset in itertools.combinations(range(joint.shape[1]), kept[0]):
        best = np.maximum(best, _best_cover(joint[:, subset].sum(axis=1), kept[1:]))
    return best


def _lower_bound(tables: Tables, kept: list[int]) -> float:
    """Bound epsilon from below, without listing the beliefs.

    What one set of observations for each joint action covers in every state, it covers in every
    belief. And the best set covers at least what a random one does on average.
    """
    states, least = len(tables.start), 1.0
    for begin, end in row_blocks(tables.first[::states]):  # of joint actions
        first = tables.first[begin * states : end * states + 1]
        row, block = owners(first), slice(first[0], first[-1])
        action = row // states
        covered = tables.probability[block].copy()
        for agent, count in enumerate(tables.observations.tolist()):
            seen = tables.parts[tables.observation[block], agent]
            mass = totals(action * count + seen, tables.probability[block], (end - begin) * count)
            rank = np.argsort(np.argsort(-mass.reshape(-1, count), axis=1), axis=1)
            covered *= rank[action, seen] < kept[agent]
        least = min(least, np.bincount(row, covered).min())
    return float(np.maximum(least, np.prod(kept / tables.observations)))
