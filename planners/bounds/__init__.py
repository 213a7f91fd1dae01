"""Upper bounds on the best value, from telling the agents more than they can know.

- `mdp`: told the state at every step, they face the underlying MDP.
- `pomdp`: told each other's observations, they face a POMDP, which the point-based solver
  bounds (planners/pomdp/).
- `reveal`: told the state every r steps, they face a Dec-POMDP of r steps (revealing.py). In lifted
  tables (lifting.py) that tells them little more than the joint history.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from decpomdp.core.arrays import Floats
from decpomdp.planners.bounds import revealing
from decpomdp.planners.bounds.deepening import STATE_BYTES, Deepener
from decpomdp.planners.bounds.lifting import lift
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.types import Tables
from decpomdp.planners.pomdp import building
from decpomdp.planners.pomdp.upper_bound import DEEP_STEPS, UpperBound
from decpomdp.planners.values.ending import is_undiscounted
from decpomdp.planners.values.infinite import steps_until

SHALLOW_STEPS = 1000  # the most rows in a table of cheap bounds
LAST_WEIGHT = 1e-2  # at an infinite horizon, a table ends a little after this discount weight
SHORT_HORIZON = 12  # up to this, one search may well solve the whole problem
FIRST_BOUND_WORK = 2e8  # at most
FIRST_BOUND_SHARE = 0.05  # of a time limit, at most

# Shares of the work that is left. The cheap bounds rarely use theirs, and what is left goes on.
SHALLOW_SHARE = 0.2
FIRST_SEARCH_SHARE = 0.2
POMDP_SHARE = 0.2
LIFTING_SHARE = 0.1
TRIAL_SHARE = 0.1  # enough to tell which method gains most
MORE_POMDP_SHARE = 0.65
POMDP_TURNS = 2  # with that share, while it promises most
TABLE_SHARE = 0.85  # the last searches, from the start, get the rest
POINTS_MEMORY = 0.2  # the share of the memory for the POMDP, and again for the lifted tables


def shallow_bounds(
    tables: Tables, mdp: Floats, horizon: float, budget: Budget
) -> tuple[dict[str, float], Floats]:
    """Return the bounds of the MDP and of r = 2, and the table that gave the second."""
    if is_undiscounted(horizon, tables.discount):
        possible = tables.start > 0  # other states may have the value -inf
        return {"mdp": float(tables.start[possible] @ mdp[-1, possible])}, mdp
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


def first_bound(tables: Tables, mdp: Floats, horizon: float, budget: Budget) -> float:
    """Return the cheap bound that every solution on a table carries."""
    brief = budget.share(FIRST_BOUND_SHARE).part(FIRST_BOUND_WORK)
    return min(shallow_bounds(tables, mdp, horizon, brief)[0].values())


def deep_bounds(
    tables: Tables, mdp: Floats, horizon: float, budget: Budget
) -> Iterator[tuple[str, float]]:
    """Yield each bound with its kind, as it is found."""
    bounds, table = shallow_bounds(tables, mdp, horizon, budget.share(SHALLOW_SHARE))
    yield from bounds.items()
    if is_undiscounted(horizon, tables.discount):
        if pomdp := _centralised(tables, mdp, horizon, _for_points(budget, 1)):
            yield from _labelled("pomdp", pomdp.bounds(_for_points(budget, 1)))
        return
    if horizon < min(len(table), SHORT_HORIZON + 1):
        first = budget.share(FIRST_SEARCH_SHARE)
        yield from _labelled("reveal", revealing.from_start(tables, table, int(horizon), first))

    steps = int(min(horizon, DEEP_STEPS))
    if horizon == math.inf:
        steps = min(steps, SHORT_HORIZON + steps_until(tables.discount, LAST_WEIGHT))
    for_points = _for_points(budget, POMDP_SHARE)
    if pomdp := _centralised(tables, mdp, horizon, for_points):
        yield from _labelled("pomdp", pomdp.bounds(for_points))
    budget.reserve(STATE_BYTES * len(tables.start), "deeper bounds")
    plain = Deepener(tables, table[: steps + 1], horizon)
    lifted = lift(pomdp, plain, _for_points(budget, LIFTING_SHARE)) if pomdp else None
    yield from _race(pomdp, [plain, lifted] if lifted else [plain], budget)


def _centralised(tables: Tables, mdp: Floats, horizon: float, budget: Budget) -> UpperBound | None:
    """Set up the bound of the POMDP, if the work and the memory allow that."""
    with contextlib.suppress(MemoryError):
        if 2 * building.OUTCOME_WORK * len(tables.probability) <= budget.left:
            return UpperBound(building.pomdp_of(tables, budget), horizon, mdp[-1], budget)
    return None


def _race(
    pomdp: UpperBound | None, deepeners: list[Deepener], budget: Budget
) -> Iterator[tuple[str, float]]:
    """Try each method, as the best one depends on the model. Then give the winner most work."""
    searching = replace(budget, memory=(1 - POINTS_MEMORY * len(deepeners)) * budget.memory)
    promise = pomdp.promise if pomdp else math.inf
    if len(deepeners) > 1 or promise < math.inf:
        for deepener in deepeners:
            yield "reveal", deepener.deepen(searching.share(TRIAL_SHARE))
    best, *others = sorted(deepeners, key=lambda deepener: deepener.bound)
    if pomdp:
        for _ in range(POMDP_TURNS):
            if pomdp.promise < best.bound:
                yield from _labelled("pomdp", pomdp.bounds(_for_points(budget, MORE_POMDP_SHARE)))
        steps = int(min(pomdp.horizon, SHALLOW_STEPS))
        yield from _labelled("pomdp", pomdp.longer(steps, _for_points(budget, POMDP_SHARE)))
    yield "reveal", best.deepen(searching.share(TABLE_SHARE))
    for other in others:  # searches in plain tables merge more histories, and may get to the end
        yield from _labelled("reveal", other.from_start(searching.share(1 / len(deepeners))))
    yield from _labelled("reveal", best.from_start(searching.share(1)))


def _labelled(kind: str, bounds: Iterator[float]) -> Iterator[tuple[str, float]]:
    return ((kind, bound) for bound in bounds)


def _for_points(budget: Budget, share: float) -> Budget:
    return replace(budget.share(share), memory=POINTS_MEMORY * budget.memory)
