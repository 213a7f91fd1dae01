"""What a planner is given: the problem, a Budget, and an Incumbent for what it finds."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import factors_of
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.budget import SECOND, Budget
from decpomdp.planners.factored import largest_sum
from decpomdp.planners.graphs import checked_layers, heeds_noise, tidied
from decpomdp.planners.incumbent import Candidate, Incumbent
from decpomdp.planners.kernels.indices import HASH_BITS
from decpomdp.planners.kernels.mdp import mdp_values
from decpomdp.planners.kernels.rounding import ROUNDING, margin_for
from decpomdp.planners.kernels.types import ForwardPass, Layers, Tables
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.merging import merged_tables, stand_ins_of
from decpomdp.planners.values.splitting import split_tables
from decpomdp.planners.values.tables import (
    raised_tables,
    trimmed_so_far,
    trimmed_tables,
    whole_tables,
)

MDP_TIME, MDP_MEMORY = 0.1, 0.1  # the shares that MDP values may take: they only prepare a search
TRIM_WORK, TRIM_SHARE = 20, 0.5  # for an outcome, as measured; and the most that it may take
SPLIT_WORK, MERGE_WORK = 5, 5  # for an outcome, the second for each agent; as measured
SPLIT_BYTES, OUTCOME_BYTES = 12, 24  # for an outcome: the most that splitting takes; in a table
ROW_BYTES = 64  # of the temporary arrays that trimming needs for a row
FEWEST_ENTRIES, ENOUGH_ENTRIES = 4, 20_000  # of an occupancy that guides a search


class Bounded(NamedTuple):
    """What upper bounds are computed from."""

    tables: Tables  # with raised rewards
    mdp: Floats  # [steps to go, state]
    horizon: float


class Task:
    """One call of solve. A planner reads the tables, offers policies and calls check() often.

    Its model is plain, and so its horizon may be a step longer than the user's: see reduction.py.
    With `condense` the tables have observations merged where they differ only by noise, and
    transitions and observations apart, as far as the model allows.
    """

    def __init__(
        self,
        model: TableModel,
        horizon: int,
        seed: int,
        budget: Budget,
        incumbent: Incumbent,
        condense: bool = False,
    ) -> None:
        self.model, self.horizon, self.rng = model, horizon, np.random.default_rng(seed)
        self.budget, self.incumbent, self._plain = budget, incumbent, prepare(model, budget)
        self.check, self.reserve, self.tighten = budget.check, budget.reserve, incumbent.tighten
        self.tables = condensed(self._plain, budget) if condense else self._plain
        budget.reserve(self.tables.reward.nbytes, "the rewards for bounds", keep=True)
        rewards = raised_tables(self._plain, margin_for(horizon)).reward
        self.raised = self.tables._replace(reward=rewards)  # for bounds
        incumbent.margin = margin_for(horizon)
        incumbent.raised_value = partial(_value_in, self.raised)

    @cached_property
    def mdp_values(self) -> Floats:
        return first_mdp_values(self.raised, self.horizon, self.budget)

    @cached_property
    def to_bound(self) -> Bounded:
        return Bounded(self.raised, self.mdp_values, self.horizon)

    def entries_a_step(self, share: float) -> int:
        """How many entries of each step's occupancy fit into a share of the memory."""
        size = 3 * 8 * (len(self.tables.actions) + 2) * self.horizon  # arrays grow by doubling
        self.reserve(FEWEST_ENTRIES * size, "even a few beliefs for each step")
        return int(np.clip(share * self.budget.memory / size, FEWEST_ENTRIES, ENOUGH_ENTRIES))

    def offer(self, policy: Layers, most: int = 0, **details: Any) -> ForwardPass:
        """Evaluate a policy exactly. If it is the best so far, keep it and the details about it."""
        policy = checked_layers(self.tables, policy, self.horizon)
        forward = follow(self.tables, policy, self.budget.meter, most)
        if forward.value > self.incumbent.value:
            self.incumbent.details |= details
            tidy = tidied(self.tables, policy, forward.visited)
            self.incumbent.keep(Candidate(tidy, forward.value))
        self.check()
        return forward

    def offer_given(self, policy: Layers) -> None:
        """Offer a policy from outside. It may branch on noise that the tables have merged."""
        if not heeds_noise(self.tables, policy):
            self.offer(policy)
            return
        forward = follow(self._plain, policy, self.budget.meter)
        if forward.value > self.incumbent.value:
            given = tidied(self._plain, policy, forward.visited)
            merged, plain = self.raised, self._plain._replace(reward=self.raised.reward)
            self.incumbent.raised_value = lambda own: _value_in(
                plain if own is given else merged, own
            )
            self.incumbent.keep(Candidate(given, forward.value))
        self.check()

    def prove(self, policy: Layers) -> None:
        """Offer the policy that earns most in the raised tables, and so bounds all others."""
        policy = checked_layers(self.tables, policy, self.horizon)
        self.incumbent.settle(Candidate(policy, self.offer(policy).value))


def _value_in(tables: Tables, policy: Layers) -> float:
    return follow(tables, policy, Budget().meter).value


def prepare(model: TableModel, budget: Budget) -> Tables:
    """The model's tables, trimmed if there is time and memory for a copy."""
    tables, copy = whole_tables(model), model.table.nbytes
    work = 0 if model in trimmed_so_far else TRIM_WORK * len(tables.probability)
    size = copy + ROW_BYTES * tables.reward.size
    if work <= TRIM_SHARE * max(budget.left, 0) and size <= TRIM_SHARE * budget.memory:
        tables = trimmed_tables(model, budget.meter)
    if tables.probability is not model.table.probability:
        budget.reserve(copy * len(tables.start) / len(model.start), "the trimmed table", keep=True)
    return tables._replace(most_entries=entries_within(budget, model))


def condensed(tables: Tables, budget: Budget) -> Tables:
    """The tables split and with their noise merged, as far as there is time and memory."""
    if not tables.combined:  # with so few joint observations, there is little noise
        return tables

    def affordable(work: float, size: float) -> bool:
        """Both are for an outcome."""
        share = TRIM_SHARE / len(tables.probability)
        return work <= share * budget.left and size <= share * budget.memory

    def split() -> Tables:
        size = SPLIT_BYTES + ROW_BYTES / tables.mean_outcomes
        return split_tables(tables, budget.meter) if affordable(SPLIT_WORK, size) else tables

    tables = split()
    if affordable(MERGE_WORK * len(tables.actions), OUTCOME_BYTES):
        stand_in = stand_ins_of(tables, budget.meter)
        if stand_in is not None:
            tables = merged_tables(tables, stand_in, budget.meter)
            budget.reserve(OUTCOME_BYTES * len(tables.probability), "the merged table", keep=True)
            tables = split()
    if tables.split:
        size = sum(part.nbytes for part in (*tables.transitions, *tables.sightings))
        budget.reserve(size, "the split table", keep=True)
    return tables


def entries_within(budget: Budget, model: Model) -> int:
    """Of one occupancy. The next one, their hash tables and copies take memory at the same time."""
    return int(min(budget.memory / (4 * 8 * (len(model.agents) + 4)), 2 ** (HASH_BITS - 1)))


def plain_bound(model: Model, horizon: float) -> float:
    """The best reward at every step, and the most that rounding can have taken from its mean."""
    if network := factors_of(model):
        return largest_sum(network, horizon, model.discount)
    model = model.flatten()
    discount, best = model.discount, float(model.expected_rewards.max())
    best += ROUNDING * max(abs(best), float(model.table.reward.max()))
    if horizon == math.inf:
        return (best + abs(best) * ROUNDING / (1 - discount)) / (1 - discount)
    return best * (horizon if discount == 1 else float((discount ** np.arange(horizon)).sum()))


def first_mdp_values(tables: Tables, horizon: int, budget: Budget) -> Floats:
    """[steps to go, state] in the underlying MDP, for as many steps as are quickly done."""
    by_work = min(MDP_TIME * budget.seconds, 1) * SECOND / len(tables.transitions.column)
    by_memory = MDP_MEMORY * budget.memory / tables.start.nbytes
    return mdp_values(tables, int(max(min(horizon, by_work, by_memory), 1)), budget.meter)
