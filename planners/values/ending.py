"""Whether a problem ends, so that an infinite horizon needs no discount.

An episode has ended once nothing is paid any more: in a terminal state, or in states that the team
stays among for no reward. The rule looks at the underlying MDP, in the states that can be reached.

- The best total is below inf if every cycle that has a reward loses on average.
- It is above -inf only if some policy surely ends. Agents that do not see the state may still have
  none, which shows when a planner finds none.
"""

import math

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import check_any_horizon
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import LONGEST_SEARCH, margin_for
from decpomdp.planners.values.tables import whole_tables
from decpomdp.planners.values.total_reward import (
    Mdp,
    end_component_rows,
    gaining_row,
    mdp_of,
    resting_rows,
    steps_from,
    sure_rows,
)

ADVICE = (
    "So an infinite horizon needs a discount below 1. Pass one, as in load(..., discount=0.9), "
    "model.with_discount(0.9) or --discount 0.9; or give a finite horizon"
)
NO_TABLE = (
    "without a discount the problem must end, and only its table can show that, but this factored "
    f"model is not flattened. {ADVICE}"
)


def is_undiscounted(horizon: float, discount: float) -> bool:
    """Whether the value is a total over an infinite horizon."""
    return horizon == math.inf and discount == 1


def checked_horizon(model: Model, horizon: object) -> float:
    """Return the horizon as an int or as math.inf, unless the best value may not be finite."""
    steps = check_any_horizon(horizon, model.horizon, model.discount)
    if is_undiscounted(steps, model.discount):
        _check_ends(table_of(model))
    return steps


def table_of(model: Model) -> TableModel:
    """Return the table that a problem without a discount needs, or refuse the model."""
    if not model.tabular:
        raise DecPomdpError(NO_TABLE)
    return model.flatten()


def reachable_mdp(model: TableModel) -> tuple[Mdp, Ints]:
    """Return the MDP of the allowed rows that can be reached, and their numbers in the table.

    Its rewards are raised as for bounds. So a fair bet, whose sum has no limit, counts as a gain.
    """
    table, conditions = model.table, model.conditions
    mdp = mdp_of(whole_tables(model))
    sizes = [
        np.add.reduceat(block.probability * np.abs(block.reward), block.first[:-1])
        for _, block in table.blocks()
    ]
    mdp = mdp._replace(reward=mdp.reward + margin_for(LONGEST_SEARCH) * np.concatenate(sizes))
    allowed = conditions.live_rows(model.names) | ~conditions.non_terminal(model.names)[mdp.state]
    reached = np.isfinite(steps_from(mdp.graph(), model.start > 0))
    rows = np.flatnonzero(allowed & reached[mdp.state])
    return mdp.take(rows), rows


def _check_ends(model: TableModel) -> None:
    mdp, rows = reachable_mdp(model)
    if (row := gaining_row(mdp, Budget())) is not None:
        raise DecPomdpError(
            f"without a discount, the total reward may not be finite: {_pay(model, rows[row])}, "
            f"and can recur for ever on a cycle that does not lose on average. {ADVICE}"
        )
    stopping = mdp.with_stops(mdp.flags_of(resting_rows(mdp)))
    doomed = ~stopping.flags_of(sure_rows(stopping))
    for state in np.flatnonzero(doomed & (model.start > 0))[:1]:
        inside = doomed[mdp.state] & ~mdp.any_entry(~doomed[mdp.moves.indices])
        reached = np.isfinite(steps_from(mdp.graph(), np.arange(mdp.states) == state))
        trapped = end_component_rows(mdp, inside & reached[mdp.state])
        row = int(np.where(trapped, mdp.reward, 0).argmin())
        raise DecPomdpError(
            f"without a discount, the total reward is not finite: from the start in state "
            f"'{model.states[state]}', no policy surely gets to where nothing is paid any more. "
            f"For example, {_pay(model, rows[row])}, and can recur for ever. {ADVICE}"
        )


def _pay(model: TableModel, row: int) -> str:
    return f"{model.names.place(int(row))} pays {model.expected_rewards.flat[row]:g} on average"
