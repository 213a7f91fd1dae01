"""The best way to play the first few steps, by eliminating the agents' decision rules.

A rule gives an action for each history of one agent at one step. Each reward depends only on the
rules in its cone, so the value is a sum of small tables over rules (Oliehoek, Spaan, Whiteson and
Vlassis, 2008). The number of rules is doubly exponential in the step, so two or three are in reach.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.bounds.factored.elimination import (
    EliminationPlan,
    Scope,
    maximise,
    schedule_for,
)
from decpomdp.planners.budget import Budget
from decpomdp.planners.values.factored.cones import MOST_NUMBERS, Cone, Cones, TooCostly
from decpomdp.planners.values.factored.rewards import expected

GROUP_SIZES = (MOST_NUMBERS, 2**19, 2**16, 2**12)  # the largest that the work allows is used
INEXACT_SHARE = 0.4  # of the work, at most, where it can prove nothing
TABLES_KEPT = 4  # for the next rewards, which often have equal neighbourhoods
EXPANSION_WORK = 14  # for an entry of a table over rules; as measured
TABLES_HELD = TABLES_KEPT + 6  # at once, while one is made and added up
SMALL_TABLE = 2**12  # all tables with at most so many entries are kept

Counts = list[tuple[int, int]]  # [agent] actions and observations


class OpeningPlan(NamedTuple):
    bound: float
    rules: list[list[Ints]]  # [agent][step][history], whose last observation counts most
    exact: bool  # whether the rules reach the bound


class _Term(NamedTuple):
    """One reward at one step. Terms with equal cones and equal other fields have equal tables."""

    cone: Cone
    agents: tuple[tuple[tuple[int, int], int], ...]  # each open one's counts and depth
    weight: float
    axes: tuple[int, ...]  # the cone's rules, in the order of the scope


def opening(
    network: Network,
    rewards: Sequence[Factor],
    steps: int,
    discount: float,
    after: Sequence[Factor],
    budget: Budget,
) -> OpeningPlan | None:
    """Solve the first steps, or return None if that would pass the budget.

    The rewards in `after` are earned together with those of the last step.
    """
    spaces, cones = network.spaces, Cones(network, None, steps)
    counts = [*zip(spaces.action_counts, spaces.observation_counts, strict=True)]
    try:
        planned = [*_cones(cones, rewards, after, counts, budget)]
    except TooCostly:
        return None

    # Steps with many rules get the last axes, along which NumPy then takes long strides.
    used = {rule for cone, _ in planned for rule in _rules(cone) if counts[rule[0]][0] > 1}
    ranked = sorted((_rule_count(*counts[agent], step), agent, step) for agent, step in used)
    number = {ranking[1:]: place for place, ranking in enumerate(ranked)}
    examples, kinds, scopes = dict[Any, _Term](), [], []
    for cone, step in planned:
        scope = [number[rule] for rule in _rules(cone) if rule in number]
        agents = tuple((counts[agent], depth) for agent, depth in cone.depths.items())
        term = _Term(cone, agents, discount**step, tuple(np.argsort(scope).tolist()))
        kinds.append((cone.identity, *term[1:]))
        examples[kinds[-1]] = term
        scopes.append(tuple(sorted(scope)))
    entries = {
        kind: math.prod(ranked[variable][0] for variable in scope)
        for kind, scope in zip(kinds, scopes, strict=True)
    }
    work = cones.work + EXPANSION_WORK * sum(entries.values())
    sizes = [ranking[0] for ranking in ranked]
    largest = max(entries.values(), default=1)
    if not (schedule := _affordable(scopes, sizes, largest, work, budget)):
        return None

    def table(kind: Any) -> Floats:
        return _over_rules(cones.contracted(examples[kind].cone), examples[kind])

    def table_of(index: int) -> Floats:
        return (small if entries[kinds[index]] <= SMALL_TABLE else large)(kinds[index])

    small, large = cache(table), lru_cache(TABLES_KEPT)(table)
    bound, chosen = maximise(schedule, table_of, budget)
    budget.spend(work + schedule.work)
    rules: list[list[Ints]] = [[np.zeros(1, np.int64)] * steps for _ in counts]
    for (agent, step), variable in number.items():
        rules[agent][step] = _actions(chosen[variable], *counts[agent], step)
    return OpeningPlan(bound, rules, schedule.exact)


def _cones(
    cones: Cones, rewards: Sequence[Factor], after: Sequence[Factor], counts: Counts, budget: Budget
) -> Iterator[tuple[Cone, int]]:
    """Yield each cone with its step. The widest come first, so that TooCostly is raised early."""
    most = budget.left
    for step in reversed(range(cones.steps)):
        for reward in expected(
            cones.network, [*rewards, *after] if step + 1 == cones.steps else rewards
        ):
            budget.check()
            cone = cones.cone(reward, step)
            if _log_size(cone, counts) > math.log(MOST_NUMBERS):
                raise TooCostly
            cones.plan(cone, most)
            yield cone, step


def _affordable(
    scopes: list[Scope], sizes: list[int], largest: int, other_work: float, budget: Budget
) -> EliminationPlan | None:
    most = budget.left
    for size in GROUP_SIZES if other_work < most else ():
        budget.check()
        schedule = schedule_for(scopes, sizes, size)
        memory = schedule.bytes + 8 * TABLES_HELD * max(min(size, schedule.work), largest)
        share = 1 if schedule.exact or size == GROUP_SIZES[-1] else INEXACT_SHARE
        if other_work + schedule.work <= share * most and memory <= budget.memory:
            return schedule
        if size < largest:  # smaller groups would change little
            break
    return None


def _rule_count(actions: int, observations: int, step: int) -> int:
    return int(actions**observations**step)


def _rules(cone: Cone) -> list[tuple[int, int]]:
    """List the (agent, step) of each decision rule in a cone."""
    return [(agent, step) for agent, depth in cone.depths.items() for step in range(depth)]


def _log_size(cone: Cone, counts: Counts) -> float:
    """Return the log of the size of a cone's table, or of an agent's realisations if larger."""
    policies = [
        math.log(counts[agent][0])
        * sum(min(counts[agent][1] ** step, 10**9) for step in range(depth))
        for agent, depth in cone.depths.items()
    ]
    sequences = [depth * math.log(math.prod(counts[agent])) for agent, depth in cone.depths.items()]
    return max([sum(policies), *map(sum, zip(policies, sequences, strict=True))])


def _actions(rule: Any, actions: int, observations: int, step: int) -> Ints:
    """Decode the numbers of decision rules into actions, as [..., history]."""
    return np.asarray(
        np.asarray(rule)[..., None] // actions ** np.arange(observations**step) % actions
    )


def _over_rules(table: Floats, term: _Term) -> Floats:
    """Turn a table over the open agents' action-observation sequences into one over their rules."""
    table, shape = term.weight * table, []
    for counts, depth in term.agents:
        realised = _realisations(*counts, depth)
        table = table.reshape(realised.shape[1], -1).T @ realised.T
        shape += [_rule_count(*counts, step) for step in range(depth) if counts[0] > 1]
    return np.array(table.reshape(shape).transpose(term.axes), order="C")


@lru_cache(16)
def _realisations(actions: int, observations: int, depth: int) -> Floats:
    """Return [rules of `depth` steps, sequence]: 1 where the rules take the sequence's actions."""
    sequence = np.indices((actions, observations) * (depth - 1) + (actions,)).reshape(
        2 * depth - 1, -1
    )
    taken, history = np.ones((1, sequence.shape[1]), bool), np.zeros(sequence.shape[1], np.int64)
    for step in range(depth):
        rules = _actions(
            np.arange(_rule_count(actions, observations, step)), actions, observations, step
        )
        agree = rules[:, history] == sequence[2 * step]
        taken = (taken[:, None] & agree).reshape(-1, sequence.shape[1])
        if step + 1 < depth:
            history = history + sequence[2 * step + 1] * observations**step
    return taken.astype(np.float64)
