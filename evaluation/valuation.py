"""What can be said for certain of a team's value, once its own code has borne that out."""

from typing import NamedTuple

from decpomdp.core.arrays import geometric_sum
from decpomdp.envs.models.factored.model import flat_if_possible
from decpomdp.evaluation.agents.functions import ROUNDINGS
from decpomdp.evaluation.teams import Team
from decpomdp.evaluation.witness import check_by_episodes
from decpomdp.planners.turns import check_blind
from decpomdp.planners.values.agents import NoExactValue, Unrepeatable
from decpomdp.planners.values.errors import swing_of
from decpomdp.planners.values.value import Value, value_of
from decpomdp.policies.graph import Graph


class Valuation(NamedTuple):
    value: Value
    graphs: list[Graph] | None = None  # the team's, which hold whatever an agent's teammates do


def valuation_of(team: Team) -> Valuation:
    """The team's exact value or a bracket, where there is one. It is never an estimate."""
    model, graphs, reason = flat_if_possible(team.model), None, None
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
            check_by_episodes(team, graphs)
    except Unrepeatable as error:
        return Valuation(Value("unknown", reason=str(error)))
    return Valuation(value.widened(_rounding_of_networks(team)) if value.bracket else value, graphs)


def _rounding_of_networks(team: Team) -> float:
    """A float32 network's answers vary in their last digits, with the size of the batch too."""
    if not (precision := sum(agent.precision for agent in team.agents)):
        return 0.0
    decisions = geometric_sum(team.model.discount, team.horizon)
    return ROUNDINGS * precision * decisions * swing_of(team.model, team.horizon)
