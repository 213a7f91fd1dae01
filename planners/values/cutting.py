"""Where an infinite horizon is cut, and the most that this can change.

A discount makes the later steps matter little. Without one, the chance that an episode is still
going on takes its place. For controllers with cycles, their Markov chain gives that chance. Of any
other policy nothing is known, so the model must be one that ends whatever the agents do.
"""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import HORIZON, check_any_horizon
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.budget import OutOfRoom
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.ending import ADVICE, reachable_mdp, table_of
from decpomdp.planners.values.infinite import Chain, steps_until, totals_along
from decpomdp.planners.values.tables import whole_tables
from decpomdp.planners.values.total_reward import end_component_rows, steps_from
from decpomdp.policies.graph import Graph

# The discount weight of the first step that is left out, or the chance of getting that far.
SAMPLED_CUT_WEIGHT = 1e-6  # far below the noise of episodes
EXACT_CUT_WEIGHT = 1e-15  # as small as rounding
TAIL_WORK = 2e9  # without a discount, that chance is followed for a second or two at most
STEP_WORK = 2e4  # Python's part of a step


class Cut(NamedTuple):
    steps: int
    error: float  # the most that the later steps can add to a value, or take from it


class Tail(NamedTuple):
    """What is left of an episode without a discount, after each number of steps."""

    chance: Floats  # [steps] that it has not ended
    error: Floats  # [steps] a bound on the expected sum of the later rewards' sizes


_tails: "weakref.WeakKeyDictionary[TableModel, Tail]" = weakref.WeakKeyDictionary()


def cut_after(model: Model, steps: int | Ints, controllers: Sequence[Graph] | None = None) -> Cut:
    """Cut after these steps. Given each episode's steps, report the fewest and the mean error."""
    fewest = int(np.min(steps))
    if model.discount == 1:
        return Cut(fewest, float(_tail_of(model, controllers).error[: fewest + 1][-1]))
    weight = np.mean(model.discount**steps)
    return Cut(fewest, float(weight * model.largest_reward() / (1 - model.discount)))


def cut_of(
    model: Model, weight: float = SAMPLED_CUT_WEIGHT, controllers: Sequence[Graph] | None = None
) -> Cut:
    """Cut where this weight is left. Refuses a model with no infinite-horizon value."""
    check_any_horizon(np.inf, model.horizon, model.discount)
    if model.discount < 1:
        return cut_after(model, min(steps_until(model.discount, weight), HORIZON))
    chance, error = _tail_of(model, controllers)
    steps = 1 + np.count_nonzero(chance[1:-1] > weight)
    return Cut(int(steps), float(error[steps]))


def _tail_of(model: Model, controllers: Sequence[Graph] | None) -> Tail:
    table = table_of(model)
    if controllers:
        try:
            return interruptible(partial(_tail_of_controllers, table, controllers))
        except OutOfRoom as error:
            raise DecPomdpError(f"{error}, to show that the policy ends. {ADVICE}") from None
    if table not in _tails:
        _tails[table] = _tail_of_any_policy(table)
    return _tails[table]


def _tail_of_controllers(model: TableModel, graphs: Sequence[Graph], meter: Meter) -> Tail:
    chain = Chain(whole_tables(model), graphs, meter)
    sizes = np.abs(chain.expansion.process.reward[:, 0])
    to_come = np.abs(totals_along(chain.moves, sizes, sizes, meter))
    running, forward = np.diff(chain.moves.indptr) > 0, chain.moves.T
    mass, tail = chain.start, list[tuple[float, float]]()
    for steps in range(_affordable_steps(forward.nnz + 3 * len(mass))):
        tail.append((mass[running].sum(), float(mass @ to_come)))
        if steps and (tail[-1][0] <= SAMPLED_CUT_WEIGHT or meter.stop[0]):
            break
        mass = forward @ mass
    return Tail(*np.transpose(tail))


def _tail_of_any_policy(model: TableModel) -> Tail:
    """Follow the policy that is likeliest to be still going on, by value iteration."""
    mdp, rows = reachable_mdp(model)
    running = np.isfinite(steps_from(mdp.graph().T, mdp.flags_of(mdp.reward != 0)))
    for row in rows[end_component_rows(mdp, running[mdp.state])][:1]:
        raise DecPomdpError(
            "without a discount, this kind of policy has a value only if every policy ends, but "
            f'{model.names.place(int(row))} can recur for ever. Only a Policy or "random" can be '
            f"followed for ever. {ADVICE}"
        )
    going_on, chance, most = running.astype(float), list[float](), list[float]()
    for steps in range(_affordable_steps(mdp.moves.nnz + 5 * len(rows))):
        chance.append(model.start @ going_on)
        most.append(going_on.max())
        if steps and most[-1] <= EXACT_CUT_WEIGHT:
            break
        by_row, going_on = mdp.moves @ going_on, np.zeros(mdp.states)
        np.maximum.at(going_on, mdp.state, by_row)
    if most[-1] > SAMPLED_CUT_WEIGHT:
        raise DecPomdpError(
            "without a discount, this kind of policy has a value only if every policy ends soon, "
            f"but some are still going on after {len(most) - 1:,} steps. {ADVICE}"
        )
    longest = sum(most[:-1]) / (1 - most[-1])  # no policy takes more steps on average
    return Tail(np.array(chance), np.array(chance) * longest * model.largest_reward())


def _affordable_steps(work_a_step: int) -> int:
    return int(TAIL_WORK / (STEP_WORK + work_a_step)) + 2
