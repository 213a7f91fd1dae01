"""The moves of the controller search. Each yields the controllers of every size that it finds."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms.controller_search.lassos import best_lasso
from decpomdp.planners.algorithms.controller_search.responses import ControllerEditor
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.evaluation.extended_states import OUTCOME_WORK
from decpomdp.planners.kernels.improvement.controllers import Nodes, count_visits
from decpomdp.planners.kernels.types import Layers, Tables
from decpomdp.planners.values.processes import expansion_of
from decpomdp.policies.graph import Graph, controller

JointController = tuple[Graph, ...]

STRIDE = 6  # an agent gains one node in so many, or loses half that, before its teammates respond
PERTURBED_SHARE = 0.6  # of the agents between the first and the last to respond
MOST_CHANGES = 3  # to a perturbed agent's actions and edges
WORK_OVERRUN = 2  # listing the extended states may take so many times an attempt's work
FEW_NODES = 16  # so many joint nodes for each state are always allowed


class FoundControllers(NamedTuple):
    team: JointController
    value: float  # approximate, as it is iterated to a tolerance

    @property
    def size(self) -> int:
        return max(graph.nodes for graph in self.team)


class ControllerAttempt(NamedTuple):
    """The model, limits and random numbers with which one move is run."""

    tables: Tables
    lead: bool  # see ControllerEditor
    rng: np.random.Generator
    budget: Budget  # a move ends once this is spent

    @classmethod
    def within(
        cls, tables: Tables, lead: bool, rng: np.random.Generator, budget: Budget, work: float
    ) -> "ControllerAttempt":
        """Return an attempt that meets no more extended states than about this work can list.

        Their number is exponential in the number of agents.
        """
        most = WORK_OVERRUN * work / (OUTCOME_WORK * tables.mean_outcomes * tables.actions.max())
        most = min(max(int(most), FEW_NODES * len(tables.start)), tables.most_entries)
        return cls(tables._replace(most_entries=most), lead, rng, budget)

    def editor(self, team: JointController, agent: int) -> ControllerEditor:
        return ControllerEditor(self.tables, team, agent, self.lead, self.budget)

    def shuffled_agents(self) -> list[int]:
        return [*map(int, self.rng.permutation(len(self.tables.actions)))]


def valued(attempt: ControllerAttempt, team: JointController) -> FoundControllers:
    chain = expansion_of(attempt.tables, team, attempt.budget.meter).process
    idle = Nodes(np.zeros(1, np.int64), np.zeros((1, 1), np.int64), 0)
    value = count_visits(chain, idle, np.zeros(chain.reward.shape), attempt.budget.meter)
    attempt.budget.check()
    return FoundControllers(team, value)


def settle(
    attempt: ControllerAttempt, team: JointController, order: list[int] | None = None
) -> FoundControllers:
    """Let the agents respond to each other in turn, until none gains."""
    order, idle, turn = order or attempt.shuffled_agents(), 0, 0
    while not turn or (idle < len(team) and not attempt.budget.exhausted):
        editor = attempt.editor(team, agent := order[turn % len(team)])
        idle, turn = 1 if editor.improve() else idle + 1, turn + 1
        team = _replaced(team, agent, editor.graph)
    return FoundControllers(team, editor.current.value)


def shrink(
    attempt: ControllerAttempt, found: FoundControllers, least: int = 1
) -> Iterator[FoundControllers]:
    """Remove nodes until each agent has at most `least`."""
    while found.size > max(least, 1 + attempt.lead) and not attempt.budget.exhausted:
        team, size = found.team, max(found.size - math.ceil(found.size / STRIDE / 2), least)
        for agent in attempt.shuffled_agents():
            if team[agent].nodes > size:
                editor = attempt.editor(team, agent)
                while editor.size > size and not attempt.budget.exhausted:
                    editor.shrink(size)
                editor.improve()
                team = _replaced(team, agent, editor.graph)
                found = FoundControllers(team, editor.current.value)
        yield (found := settle(attempt, team) if size <= 2 * STRIDE else found)


def grow(
    attempt: ControllerAttempt, found: FoundControllers, most: int
) -> Iterator[FoundControllers]:
    """Add nodes until each agent has `most`, and then shrink to below the first size."""
    least = found.size - 1
    while found.size < most and not attempt.budget.exhausted:
        team, size = found.team, min(found.size + math.ceil(found.size / STRIDE), most)
        for agent in attempt.shuffled_agents():
            editor = attempt.editor(team, agent)
            while editor.size < size and not attempt.budget.exhausted:
                editor.grow(attempt.rng)
            editor.improve()
            team = _replaced(team, agent, editor.graph)
        yield (found := settle(attempt, team))
    yield from shrink(attempt, found, least)


def perturb(attempt: ControllerAttempt, found: FoundControllers) -> Iterator[FoundControllers]:
    """Change some agents at random, let the others respond first, and go on from the better."""
    while not attempt.budget.exhausted:
        order, team = attempt.shuffled_agents(), found.team
        for place, agent in enumerate(order):
            if place == len(order) - 1 or (place and attempt.rng.random() < PERTURBED_SHARE):
                team = _replaced(team, agent, _perturbed(attempt, team[agent], agent))
        yield (other := settle(attempt, team, order))
        found = other if other.value >= found.value else found


def restart(attempt: ControllerAttempt, size: int) -> Iterator[FoundControllers]:
    """Let random controllers respond to each other, again and again."""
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
    """Close a plan into a lasso of at most `longest` steps, and shrink that."""
    lasso = best_lasso(attempt.tables, plan, longest, attempt.lead, attempt.rng, attempt.budget)
    yield (found := valued(attempt, lasso))
    yield from shrink(attempt, found)


def _perturbed(attempt: ControllerAttempt, graph: Graph, agent: int) -> Graph:
    rng, action, next_node = attempt.rng, graph.action.copy(), graph.next_node.copy()
    for node in rng.integers(graph.nodes, size=rng.integers(MOST_CHANGES) + 1):
        if rng.random() < 0.5:
            action[node] = rng.integers(attempt.tables.actions[agent])
        else:
            target = int(rng.integers(graph.nodes - attempt.lead))
            target += attempt.lead and bool(target >= np.asarray(graph.start))
            next_node[node, rng.integers(next_node.shape[1])] = target
    return controller(action, next_node, graph.start)


def _replaced(team: JointController, agent: int, graph: Graph) -> JointController:
    return (*team[:agent], graph, *team[agent + 1 :])
