"""A policy's exact value, and each agent's best response, where the cones are small enough."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.budget import Budget
from decpomdp.planners.values.factored.cones import Cone, Cones
from decpomdp.planners.values.factored.rewards import expected
from decpomdp.policies.graph import Graph

CHEAP_WORK = 2e9
CHEAP_WORK_PER_AGENT = 3e7  # in all, a few seconds for a hundred agents
RESPONSE_WORK = 4  # times as much for all best responses, since each agent has its own cones


def cheap_work(network: Network) -> float:
    return CHEAP_WORK + CHEAP_WORK_PER_AGENT * len(network.observations)


def exact_value(
    network: Network,
    graphs: Sequence[Graph],
    horizon: int,
    discount: float,
    budget: Budget,
    rewards: Sequence[Factor] | None = None,
) -> float:
    """Return a policy's value. Raises TooCostly if the budget's work is too little, and Stopped."""
    cones = Cones(network, graphs, horizon)
    terms = _terms(cones, network.rewards if rewards is None else rewards, budget)
    values = cones.each_contracted((cone for *_, cone in terms), budget)
    pairs = zip(terms, values, strict=True)
    return math.fsum(discount**step * float(value) for (_, step, _), value in pairs)


def response_gains(
    network: Network, graphs: Sequence[Graph], horizon: int, discount: float, budget: Budget
) -> list[float]:
    """Return exactly how much each agent's best response adds. Raises as exact_value does."""
    cones = Cones(network, graphs, horizon)
    terms, opened = _terms(cones, network.rewards, budget), list[tuple[int, int, Cone]]()
    for index, (reward, step, _) in enumerate(terms):
        for agent in cones.agents_in(reward, step):
            budget.check()
            opened.append((index, agent, cones.cone(reward, step, agent)))
            cones.plan(opened[-1][2], budget.work)
    now = cones.each_contracted((cone for *_, cone in terms), budget)
    possible = cones.each_contracted((cone for *_, cone in opened), budget)
    by_depth: list[dict[int, Floats]] = [{} for _ in graphs]
    earned = [0.0] * len(graphs)
    for (index, agent, cone), table in zip(opened, possible, strict=True):
        weight, depth = discount ** terms[index][1], cone.depths[agent]
        by_depth[agent][depth] = by_depth[agent].get(depth, 0.0) + weight * table.ravel()
        earned[agent] += weight * float(now[index])
    actions, observations = network.spaces.action_counts, network.spaces.observation_counts
    return [*map(operator.sub, map(_best_response_value, by_depth, actions, observations), earned)]


def _terms(
    cones: Cones, rewards: Sequence[Factor], budget: Budget
) -> list[tuple[Factor, int, Cone]]:
    """Plan a cone for each reward and step, the widest first, so that TooCostly is raised early."""
    rewards, terms = expected(cones.network, rewards), []
    for step in reversed(range(cones.steps)):
        for reward in rewards:
            budget.check()
            terms.append((reward, step, cones.cone(reward, step)))
            cones.plan(terms[-1][2], budget.work)
    return terms


def _best_response_value(by_depth: dict[int, Floats], actions: int, observations: int) -> float:
    """Solve by backward induction. by_depth[n] has the rewards of the sequences of n actions."""
    onward: Floats = np.zeros(())
    for depth in range(max(by_depth, default=0), 0, -1):
        best = (by_depth.get(depth, 0.0) + onward).reshape(-1, actions).max(axis=1)
        onward = best.reshape(-1, observations if depth > 1 else 1).sum(axis=1)
    return float(onward.item())
