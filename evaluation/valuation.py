"""A team's exact value or bracket, which stands only if episodes of its own code fit it."""

from typing import NamedTuple

from decpomdp.core.arrays import geometric_sum
from decpomdp.envs.models.factored.model import flat_if_possible
from decpomdp.evaluation.agents.functions import ROUNDING_ERRORS
from decpomdp.evaluation.consistency import check_consistency
from decpomdp.evaluation.teams import Team
from decpomdp.planners.turns import check_blind
from decpomdp.planners.values.agents import NoExactValue, Unrepeatable
from decpomdp.planners.values.errors import largest_effect
from decpomdp.planners.values.value import Value, value_of
from decpomdp.policies.graph import Graph


class Valuation(NamedTuple):
    value: Value
    graphs: list[Graph] | None = None  # each holds whatever the agent's teammates do


def valuation_of(team: Team) -> Valuation:
    """The team's exact value or a bracket, where there is one. It is never an estimate."""
    model = flat_if_possible(team.model)
    graphs, reason = None, None
    try:
        graphs = team.graphs()
    except NoExactValue as error:
        reason = str(error)
    agents = team.agents if team.batched else None
    value = value_of(model, graphs, team.horizon, agents=agents, effort=team.effort)
    if reason and value.kind != "exact":
        value = value._replace(reason=reason)
    if graphs and model.native_values.turns:
        check_blind(model.flatten(), graphs, team.steps)
    try:
        if value.bracket or graphs:
            check_consistency(team, graphs)
    except Unrepeatable as error:
        return Valuation(Value("unknown", reason=str(error)))
    return Valuation(value.widened(_rounding_margin(team)) if value.bracket else value, graphs)


def _rounding_margin(team: Team) -> float:
    """How far the value can move because a float32 network's last digits vary with the batch."""
    if not (precision := sum(agent.precision for agent in team.agents)):
        return 0.0
    horizon = team.steps if team.model.discount == 1 else team.horizon
    decisions = geometric_sum(team.model.discount, horizon)
    return ROUNDING_ERRORS * precision * decisions * largest_effect(team.model, horizon)
