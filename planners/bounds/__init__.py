"""Upper bounds on the best value, from telling the agents more than they can know.

- `mdp`: told the state at every step, they face the underlying MDP.
- `pomdp`: told each other's observations, they face a POMDP, which the fast informed bound bounds.
- `reveal`: told the state every r steps, they face a Dec-POMDP of r steps (revealing.py).
"""

from collections.abc import Iterator

from decpomdp.core.arrays import Floats
from decpomdp.planners.bounds import revealing
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.game_bounds import informed_backup
from decpomdp.planners.kernels.types import Tables, Values

SHALLOW_STEPS, DEEP_STEPS = 1000, 120  # tables go this far; their rhythm shows by then
GAME_WORK = 500  # to set up the game after one state and joint action

# Shares of the work that is left. The cheap bounds rarely use theirs, and what is left goes on.
SHALLOW_SHARE, INFORMED_SHARE, FIRST_SEARCH_SHARE, TABLE_SHARE = 0.2, 0.1, 0.2, 0.85


def shallow_bounds(
    tables: Tables, mdp: Floats, horizon: int, budget: Budget
) -> tuple[dict[str, float], Floats]:
    """The bounds of the MDP and of r = 2, and the table that gave the second."""
    table = mdp[: SHALLOW_STEPS + 1].copy()
    if (
        2 * tables.reward.nbytes > budget.memory
        or revealing.PASSES * len(tables.probability) > budget.left
    ):
        table = table[:2]
    for to_go in range(2, len(table)):
        if not budget.exhausted:
            revealing.lower_by_two(tables, table, to_go, budget)
        if budget.exhausted:
            table = table[:to_go]
            break
    bounds = {"mdp": revealing.at_start(tables, mdp, horizon, 1)}
    return bounds | {"reveal": revealing.at_start(tables, table, horizon, 2)}, table


def deep_bounds(
    tables: Tables, mdp: Floats, horizon: int, budget: Budget
) -> Iterator[tuple[str, float]]:
    """Each bound with its kind, as it is found."""
    bounds, table = shallow_bounds(tables, mdp, horizon, budget.share(SHALLOW_SHARE))
    yield from bounds.items()
    yield from _informed_bound(tables, horizon, budget.share(INFORMED_SHARE))
    if horizon < min(len(table), revealing.DEEPEST + 1):  # the whole problem may be within reach
        yield from revealing.from_start(tables, table, horizon, budget.share(FIRST_SEARCH_SHARE))
    table = table[: DEEP_STEPS + 1]
    budget.reserve(revealing.STATE_BYTES * len(tables.start), "deeper bounds")
    deepener = revealing.Deepener(tables, table, budget)
    for to_go in range(3, len(table)):
        budget.check()
        row = budget.share(TABLE_SHARE / (len(table) - to_go))
        revealing.lower_by_two(tables, table, to_go, row)
        if to_go < horizon:
            deepener.lower(to_go, row)
    yield "reveal", revealing.at_start(tables, table, horizon, deepener.deepest)
    if horizon < len(table):
        yield from revealing.from_start(tables, table, horizon, budget.share(1))


def _informed_bound(tables: Tables, horizon: int, budget: Budget) -> Iterator[tuple[str, float]]:
    sums = len(tables.probability) * len(tables.reward)
    work = horizon * (revealing.CALL_WORK + sums + GAME_WORK * tables.reward.size)
    if work <= budget.left and 2 * tables.reward.nbytes <= budget.memory:
        values = Values(tables.actions, tables.reward.T.copy())
        for _ in range(horizon - 1):
            budget.check()
            values = informed_backup(tables, values)
        budget.spend(work)
        yield "pomdp", float((tables.start @ values.table).max())
