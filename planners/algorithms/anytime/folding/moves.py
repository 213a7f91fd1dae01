"""The ways to get new controllers. Each yields what it finds on its way, of whatever size."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms.anytime.folding.lassos import best_lasso
from decpomdp.planners.algorithms.anytime.folding.responses import Response
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.controllers import Nodes, count_visits
from decpomdp.planners.kernels.situations import OUTCOME_WORK
from decpomdp.planners.kernels.types import Layers, Tables
from decpomdp.planners.values.processes import expansion_of
from decpomdp.policies.graph import Graph, controller

Team = tuple[Graph, ...]

STRIDE = 6  # an agent loses one node in so many, before its teammates respond
KICKED, KICKS = 0.6, 3  # the chance that an agent is shaken, and the most changes that it then gets

OVERRUN, FEW_NODES = 2, 16  # see Job.within; so many joint nodes a state are always allowed


class Found(NamedTuple):
    team: Team
    value: float  # near the exact one

    @property
    def size(self) -> int:
        return max(graph.nodes for graph in self.team)


class Job(NamedTuple):
    tables: Tables
    lead: bool  # see Response
    rng: np.random.Generator
    budget: Budget  # a move ends once this is spent

    @classmethod
    def within(
        cls, tables: Tables, lead: bool, rng: np.random.Generator, budget: Budget, work: float
    ) -> "Job":
        """It meets no more situations than a few times this work can list, since their number
        grows with the power of the agents."""
        most = OVERRUN * work / (OUTCOME_WORK * tables.mean_outcomes * tables.actions.max())
        most = min(max(int(most), FEW_NODES * len(tables.start)), tables.most_entries)
        return cls(tables._replace(most_entries=most), lead, rng, budget)

    def response(self, team: Team, agent: int) -> Response:
        return Response(self.tables, team, agent, self.lead, self.budget)

    def agents(self) -> list[int]:
        return [*map(int, self.rng.permutation(len(self.tables.actions)))]


def valued(job: Job, team: Team) -> Found:
    chain = expansion_of(job.tables, team, job.budget.meter).process
    idle = Nodes(np.zeros(1, np.int64), np.zeros((1, 1), np.int64), 0)
    value = count_visits(chain, idle, np.zeros(chain.reward.shape), job.budget.meter)
    job.budget.check()
    return Found(team, value)


def settle(job: Job, team: Team, order: list[int] | None = None) -> Found:
    """Let the agents respond to each other in turn, until none gains."""
    order, idle, turn = order or job.agents(), 0, 0
    while not turn or (idle < len(team) and not job.budget.exhausted):
        response = job.response(team, agent := order[turn % len(team)])
        idle, turn = 1 if response.improve() else idle + 1, turn + 1
        team = _with(team, agent, response.graph)
    return Found(team, response.now.value)


def shrink(job: Job, found: Found, least: int = 1) -> Iterator[Found]:
    """Fold a team down to so many nodes an agent."""
    while found.size > max(least, 1 + job.lead) and not job.budget.exhausted:
        team, size = found.team, max(found.size - math.ceil(found.size / STRIDE / 2), least)
        for agent in job.agents():
            if team[agent].nodes > size:
                response = job.response(team, agent)
                while response.size > size and not job.budget.exhausted:
                    response.shrink(size)
                response.improve()
                team = _with(team, agent, response.graph)
                found = Found(team, response.now.value)
        yield (found := settle(job, team) if size <= 2 * STRIDE else found)


def grow(job: Job, found: Found, most: int) -> Iterator[Found]:
    """Add nodes up to so many an agent, and fold again to below where it began."""
    least = found.size - 1
    while found.size < most and not job.budget.exhausted:
        team, size = found.team, min(found.size + math.ceil(found.size / STRIDE), most)
        for agent in job.agents():
            response = job.response(team, agent)
            while response.size < size and not job.budget.exhausted:
                response.grow(job.rng)
            response.improve()
            team = _with(team, agent, response.graph)
        yield (found := settle(job, team))
    yield from shrink(job, found, least)


def kick(job: Job, found: Found) -> Iterator[Found]:
    """Change some agents at random, and let the others respond first. Go on from the better."""
    while not job.budget.exhausted:
        order, team = job.agents(), found.team
        for place, agent in enumerate(order):
            if place == len(order) - 1 or (place and job.rng.random() < KICKED):
                team = _with(team, agent, _shaken(job, team[agent], agent))
        yield (other := settle(job, team, order))
        found = other if other.value >= found.value else found


def restart(job: Job, size: int) -> Iterator[Found]:
    """Settle random controllers."""
    sizes = [*zip(job.tables.actions, job.tables.observations, strict=True)]
    while not job.budget.exhausted:
        team = (
            controller(
                job.rng.integers(actions, size=size),
                job.rng.integers(job.lead, size, (size, observations)),
            )
            for actions, observations in sizes
        )
        yield settle(job, tuple(team))


def fold(job: Job, plan: Layers, longest: int) -> Iterator[Found]:
    """Close a plan into a lasso of at most so many steps, and fold that."""
    yield (
        found := valued(job, best_lasso(job.tables, plan, longest, job.lead, job.rng, job.budget))
    )
    yield from shrink(job, found)


def _shaken(job: Job, graph: Graph, agent: int) -> Graph:
    rng, action, next_node = job.rng, graph.action.copy(), graph.next_node.copy()
    for node in rng.integers(graph.nodes, size=rng.integers(KICKS) + 1):
        if rng.random() < 0.5:
            action[node] = rng.integers(job.tables.actions[agent])
        else:
            target = int(rng.integers(graph.nodes - job.lead))
            target += job.lead and bool(target >= np.asarray(graph.start))
            next_node[node, rng.integers(next_node.shape[1])] = target
    return controller(action, next_node, graph.start)


def _with(team: Team, agent: int, graph: Graph) -> Team:
    return (*team[:agent], graph, *team[agent + 1 :])
