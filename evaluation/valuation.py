"""The most that can be said for certain of a team's value."""

import contextlib
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import geometric_sum
from decpomdp.envs.models.factored.model import factors_of
from decpomdp.envs.models.factored.network import Network
from decpomdp.evaluation import interleaving
from decpomdp.evaluation.adapters import Team
from decpomdp.evaluation.agents.reactive import ROUNDINGS
from decpomdp.evaluation.cutting import cut_after
from decpomdp.evaluation.witness import check_by_episodes
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.types import Tables
from decpomdp.planners.running import interruptible
from decpomdp.planners.turns import check_blind
from decpomdp.planners.values.endless import endless_return
from decpomdp.planners.values.errors import swing_of
from decpomdp.planners.values.exact import exact_return
from decpomdp.planners.values.factored.cones import TooCostly
from decpomdp.planners.values.factored.exact import cheap_work, exact_value
from decpomdp.planners.values.machines import NoExactValue, Unrepeatable
from decpomdp.planners.values.tables import MOST_ENTRIES, whole_tables
from decpomdp.policies.graph import Graph

ROUNDING, SMALL = 1e-9, 1e-3  # a value is uncertain by this share, and a smaller one as if so large
CROWDED = 1e9  # joint nodes of recurrent agents at one step: seldom do few enough of them occur
TOO_WIDE = (
    "the team reaches too many pairs of a state and a joint history at one step. A shorter "
    "horizon, deterministic=True or more effort would help"
)
TOO_FAR = (
    "over so many steps, a reward depends on too much of the factored model to sum it all out. A "
    "shorter horizon or more effort would help"
)
NO_END = "a factored model without a table has exact values only at finite horizons"
TOO_LATE = (
    "with this discount, rewards still matter after the most steps that can be followed. A Policy "
    "with cycles needs no steps"
)


class Valuation(NamedTuple):
    exact: tuple[float, float | None] | None  # the mean and, with a table, the standard deviation
    bracket: tuple[float, float] | None
    reason: str | None = None  # why there is no exact value
    graphs: list[Graph] | None = None  # those that hold whatever the teammates do


def valuation_of(team: Team) -> Valuation:
    """A user's own code must first bear it out in some episodes."""
    known = _valuation(team)
    if known.graphs and team.model.native_values.turns:
        check_blind(team.model.flatten(), known.graphs, team.steps)
    if not (known.bracket or known.graphs):
        return known
    try:
        check_by_episodes(team, known.graphs)
    except Unrepeatable as error:
        return Valuation(None, None, str(error))
    if known.bracket and (off := _rounding_of_networks(team)):
        return known._replace(bracket=(known.bracket[0] - off, known.bracket[1] + off))
    return known


def _rounding_of_networks(team: Team) -> float:
    """A float32 network's answers vary in their last digits, with the size of the batch too."""
    stochastic = [reactive for reactive in team.reactives() if not reactive.greedy]
    if not (precision := sum(reactive.findings.precision for reactive in stochastic)):
        return 0.0
    decisions = geometric_sum(team.model.discount, team.horizon)
    return ROUNDINGS * precision * decisions * swing_of(team.model, team.horizon)


def _valuation(team: Team) -> Valuation:
    """At an infinite horizon, what has no cycles is followed until the rest is rounding."""
    if network := factors_of(team.model):
        return _contracted(team, network)
    if team.horizon < math.inf:
        return _over_steps(team)
    cut = cut_after(team.model, team.steps)
    if team.endless:
        graphs = team.graphs()
        if exact := interruptible(partial(endless_return, _tables(team), graphs)):
            return Valuation(exact, around(exact[0]), None, graphs)
    found = _over_steps(team)
    if found.bracket:
        found = found._replace(bracket=(found.bracket[0] - cut.error, found.bracket[1] + cut.error))
    if found.exact and cut.error > rounding(found.exact[0]):
        found = found._replace(exact=None, reason=TOO_LATE)
    return found


def _contracted(team: Team, network: Network) -> Valuation:
    try:
        graphs = team.graphs()
    except NoExactValue as error:
        return Valuation(None, None, str(error))
    with contextlib.suppress(TooCostly):
        if team.horizon < math.inf:
            budget = Budget().part(team.effort * cheap_work(network))
            value = exact_value(network, graphs, team.steps, team.model.discount, budget)
            return Valuation((value, None), around(value), None, graphs)
    return Valuation(None, None, TOO_FAR if team.horizon < math.inf else NO_END, graphs)


def _over_steps(team: Team) -> Valuation:
    graphs, reason = None, TOO_WIDE
    try:
        graphs = team.graphs()
    except NoExactValue as error:
        reason = str(error)
    exact, bracket = None, None
    if graphs and not (team.recurrent() and _joint_nodes(graphs) > CROWDED * team.effort):
        exact = _followed(team, graphs)
    if (
        graphs
        and exact is None
        and interleaving.fits(team.model.flatten(), team.steps, team.effort)
    ):
        exact = interleaving.interleaved_return(team.model.flatten(), graphs, team.steps)
    if exact is None and (machines := team.batched()):
        from decpomdp.evaluation.bracketing import bracket_of  # SciPy is slow to load

        with contextlib.suppress(NoExactValue):
            low, high, own = bracket_of(team.model.flatten(), machines, team.steps, team.effort)
            exact, bracket = (
                _followed(team, own) if own else None,
                (around(low)[0], around(high)[1]),
            )
    if exact is None:
        return Valuation(None, bracket, reason, graphs)
    return Valuation(exact, around(exact[0]), None, graphs)


def rounding(value: float) -> float:
    return ROUNDING * max(abs(value), SMALL)


def around(value: float) -> tuple[float, float]:
    return value - rounding(value), value + rounding(value)


def _joint_nodes(graphs: list[Graph]) -> int:
    return math.prod(int(np.diff(own.layers).max()) for own in graphs if own.layers is not None)


def _followed(team: Team, graphs: list[Graph]) -> tuple[float, float] | None:
    return interruptible(partial(exact_return, _tables(team), graphs, team.steps))


def _tables(team: Team) -> Tables:
    return whole_tables(team.model.flatten())._replace(
        most_entries=int(MOST_ENTRIES * max(team.effort, 1))
    )
