"""What a planner is given at an infinite horizon."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.envs.transforms.reduction import Reduction
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.frontier import Entry, Frontier
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.kernels.rounding import LONGEST_SEARCH, ROUNDING, margin_for
from decpomdp.planners.kernels.types import Tables
from decpomdp.planners.task import Bounded, Task, first_mdp_values
from decpomdp.planners.values.endless import Chain, steps_until
from decpomdp.planners.values.tables import raised_tables
from decpomdp.policies.graph import Graph

# Finite plans go on until a reward has this weight, but for no fewer or more steps than these.
LAST_WEIGHT, SHORTEST_PLAN, LONGEST_PLAN = 1e-3, 12, 100
FEW_OUTCOMES = 50  # a row. With so few, noise is not merged: a small controller may use it as a die


class EndlessTask(Task):
    """As a Task, it is one for a long finite horizon. The results go to its frontier."""

    def __init__(self, plain: Reduction, seed: int, frontier: Frontier) -> None:
        discount, self.plain, self.frontier = plain.model.discount, plain, frontier
        steps = np.clip(steps_until(discount, LAST_WEIGHT), SHORTEST_PLAN, LONGEST_PLAN)
        aside = Incumbent(Budget())  # its proof must not stop the search for controllers
        super().__init__(plain.model, int(steps), seed, frontier.budget, aside, condense=True)
        # A row's probabilities add up to 1 only within rounding, which acts as another discount.
        frontier.margin = margin_for(LONGEST_SEARCH) + ROUNDING / (1 - discount)
        self.lead = plain.lead
        few = self._plain.mean_outcomes <= FEW_OUTCOMES
        self.for_controllers = self._plain if few else self.tables

    @cached_property
    def to_bound(self) -> Bounded:
        self.reserve(self.tables.reward.nbytes, "the rewards for bounds", keep=True)
        raised = self.tables._replace(
            reward=raised_tables(self._plain, self.frontier.margin).reward
        )
        steps = min(steps_until(raised.discount, ROUNDING) + 2, LONGEST_SEARCH)
        return Bounded(raised, first_mdp_values(raised, steps, self.budget), math.inf)

    def offer_team(self, team: Sequence[Graph], budget: Budget | None = None) -> float:
        """Evaluate controllers exactly, and keep them if none as small are as good.

        One that is too large for that is passed over, unless there is no other.
        """
        stand_in = self.for_controllers.stand_in
        if len(stand_in):
            team = [*map(_following_stand_ins, team, stand_in)]
        try:
            entry = self._entry(self.for_controllers, team, budget or self.budget.fork())
        except OutOfRoom:
            if not self.frontier.entries:
                raise
            return -math.inf
        self.frontier.keep(entry)
        self.check()
        return entry.value

    def offer_start(self, team: Sequence[Graph]) -> float:
        """Offer the user's own. They may branch on noise that the tables have merged."""
        entry = self._entry(self._plain, team, self.budget.fork())
        if entry.size <= self.frontier.max_nodes:
            self.frontier.least = entry.value
        self.frontier.keep(entry)
        self.check()
        return entry.value

    def _entry(self, tables: Tables, team: Sequence[Graph], budget: Budget) -> Entry:
        chain = Chain(tables, team, budget.meter)
        shares = chain.edge_shares()
        taken = [
            own[: graph.nodes, : graph.next_node.shape[1]] > 0
            for own, graph in zip(shares, team, strict=True)
        ]
        for agent, stand_in in enumerate(tables.stand_in):
            columns = stand_in[team[agent].action, : taken[agent].shape[1]]
            taken[agent] = np.take_along_axis(taken[agent], columns, axis=1)
        surplus = chain.value_with(self.to_bound.tables.reward - tables.reward)
        return Entry(self.plain.restored_controllers(team, taken), chain.value, surplus)


def _following_stand_ins(graph: Graph, stand_in: Ints) -> Graph:
    columns = stand_in[graph.action, : graph.next_node.shape[1]]
    return graph._replace(next_node=np.take_along_axis(graph.next_node, columns, axis=1))
