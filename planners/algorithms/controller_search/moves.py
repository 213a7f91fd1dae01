"""The ways to get new controllers. Each yields what it finds on its way, of whatever size."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms.controller_search.lassos import best_lasso
from decpomdp.planners.algorithms.controller_search.responses import Response
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.evaluation.extended_states import OUTCOME_WORK
from decpomdp.planners.kernels.improvement.controllers import Nodes, count_visits
from decpomdp.planners.kernels.types import Layers, Tables
from decpomdp.planners.values.processes import expansion_of
from decpomdp.policies.graph import Graph, controller

Controllers = tuple[Graph, ...]

STRIDE = 6  # an agent loses one node in so many, before its teammates respond
KICKED, KICKS = 0.6, 3  # the chance that an agent is shaken, and the most changes that it then gets

OVERRUN, FEW_NODES = (
    2,
    16,
)  # see ControllerAttempt.within; so many joint nodes a state are always allowed


class FoundControllers(NamedTuple):
    team: Controllers
    value: float  # near the exact one

    @property
    def size(self) -> int:
        return max(graph.nodes for graph in self.team)


class ControllerAttempt(NamedTuple):
    tables: Tables
    lead: bool  # see Response
    rng: np.random.Generator
    budget: Budget  # a move ends once this is spent

    @classmethod
    def within(
        cls, tables: Tables, lead: bool, rng: np.random.Generator, budget: Budget, work: float
    ) -> "ControllerAttempt":
        """It meets no more situations than a few times this work can list, since their number
        grows with the power of the agents."""
        most = OVERRUN * work / (OUTCOME_WORK * tables.mean_outcomes * tables.actions.max())
        most = min(max(int(most), FEW_NODES * len(tables.start)), tables.most_entries)
        return cls(tables._replace(most_entries=most), lead, rng, budget)

    def response(self, team: Controllers, agent: int) -> Response:
        return Response(self.tables, team, agent, self.lead, self.budget)

    def agents(self) -> list[int]:
        return [*map(int, self.rng.permutation(len(self.tables.actions)))]


def valued(attempt: ControllerAttempt, team: Controllers) -> FoundControllers:
    chain = expansion_of(attempt.tables, team, attempt.budget.meter).process
    idle = Nodes(np.zeros(1, np.int64), np.zeros((1, 1), np.int64), 0)
    value = count_visits(chain, idle, np.zeros(chain.reward.shape), attempt.budget.meter)
    attempt.budget.check()
    return FoundControllers(team, value)


def settle(
    attempt: ControllerAttempt, team: Controllers, order: list[int] | None = None
) -> FoundControllers:
    """Let the agents respond to each other in turn, until none gains."""
    order, idle, turn = order or attempt.agents(), 0, 0
    while not turn or (idle < len(team) and not attempt.budget.exhausted):
        response = attempt.response(team, agent := order[turn % len(team)])
        idle, turn = 1 if response.improve() else idle + 1, turn + 1
        team = _with(team, agent, response.graph)
    return FoundControllers(team, response.now.value)


def shrink(
    attempt: ControllerAttempt, found: FoundControllers, least: int = 1
) -> Iterator[FoundControllers]:
    """Fold a team down to so many nodes an agent."""
    while found.size > max(least, 1 + attempt.lead) and not attempt.budget.exhausted:
        team, size = found.team, max(found.size - math.ceil(found.size / STRIDE / 2), least)
        for agent in attempt.agents():
            if team[agent].nodes > size:
                response = attempt.response(team, agent)
                while response.size > size and not attempt.budget.exhausted:
                    response.shrink(size)
                response.improve()
                team = _with(team, agent, response.graph)
                found = FoundControllers(team, response.now.value)
        yield (found := settle(attempt, team) if size <= 2 * STRIDE else found)


def grow(
    attempt: ControllerAttempt, found: FoundControllers, most: int
) -> Iterator[FoundControllers]:
    """Add nodes up to so many an agent, and fold again to below where it began."""
    least = found.size - 1
    while found.size < most and not attempt.budget.exhausted:
        team, size = found.team, min(found.size + math.ceil(found.size / STRIDE), most)
        for agent in attempt.agents():
            response = attempt.response(team, agent)
            while response.size < size and not attempt.budget.exhausted:
                response.grow(attempt.rng)
            response.improve()
            team = _with(team, agent, response.graph)
        yield (found := settle(attempt, team))
    yield from shrink(attempt, found, least)


def kick(attempt: ControllerAttempt, found: FoundControllers) -> Iterator[FoundControllers]:
    """Change some agents at random, and let the others respond first. Go on from the better."""
    while not attempt.budget.exhausted:
        order, team = attempt.agents(), found.team
        for place, agent in enumerate(order):
            if place == len(order) - 1 or (place and attempt.rng.random() < KICKED):
                team = _with(team, agent, _shaken(attempt, team[agent], agent))
        yield (other := settle(attempt, team, order))
        found = other if other.value >= found.value else found


def restart(attempt: ControllerAttempt, size: int) -> Iterator[FoundControllers]:
    """Settle random controllers."""
    sizes = [*zip(attempt.tables.actions, attempt.tables.observations, strict=True)]
    while not attempt.budget.exhausted:
        team = (
            controller(
                attempt.rng.integers(actions, size=size),
                attempt.rng.integers(attempt.lead, size, (size, observations)),
            )
            for actions, observations in sizes
        )
        yield settle(attempt, tuple(team))


def fold(attempt: ControllerAttempt, plan: Layers, longest: int) -> Iterator[FoundControllers]:
    """Close a plan into a lasso of at most so many steps, and fold that."""
    yield (
        found := valued(
            attempt,
            best_lasso(attempt.tables, plan, longest, attempt.lead, attempt.rng, attempt.budget),
        )
    )
    yield from shrink(attempt, found)


def _shaken(attempt: ControllerAttempt, graph: Graph, agent: int) -> Graph:
    rng, action, next_node = attempt.rng, graph.action.copy(), graph.next_node.copy()
    for node in rng.integers(graph.nodes, size=rng.integers(KICKS) + 1):
        if rng.random() < 0.5:
            action[node] = rng.integers(attempt.tables.actions[agent])
        else:
            target = int(rng.integers(graph.nodes - attempt.lead))
            target += attempt.lead and bool(target >= np.asarray(graph.start))
            next_node[node, rng.integers(next_node.shape[1])] = target
    return controller(action, next_node, graph.start)


def _with(team: Controllers, agent: int, graph: Graph) -> Controllers:
    return (*team[:agent], graph, *team[agent + 1 :])
