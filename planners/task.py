"""What a planner is given: the problem, a Budget, and an Incumbent for what it finds."""

from functools import cached_property
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.model import Model
from decpomdp.planners.budget import SECOND, Budget
from decpomdp.planners.graphs import tidied
from decpomdp.planners.incumbent import Candidate, Incumbent
from decpomdp.planners.kernels.mdp import mdp_values
from decpomdp.planners.kernels.types import ForwardPass, Layers, Tables
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import noise_of, trimmed_tables

SAFETY = 10  # the tolerance is so many times the rounding of all steps
MDP_TIME, MDP_MEMORY = 0.1, 0.1  # the shares that MDP values may take: they only prepare a search
FEWEST_ENTRIES, MOST_ENTRIES = 4, 20_000  # of an occupancy that guides a search; more add nothing


class Task:
    """One call of solve. A planner reads the tables, offers policies and calls check() often."""

    def __init__(
        self, model: Model, horizon: int, seed: int, budget: Budget, incumbent: Incumbent
    ) -> None:
        self.model, self.horizon, self.rng = model, horizon, np.random.default_rng(seed)
        self.budget, self.incumbent, self.tables = budget, incumbent, prepare(model, budget)
        self.check, self.reserve, self.tighten = budget.check, budget.reserve, incumbent.tighten
        incumbent.tolerance = tolerance(self.tables, horizon)

    @cached_property
    def mdp_values(self) -> Floats:
        return first_mdp_values(self.tables, self.horizon, self.budget)

    def entries_a_step(self, share: float) -> int:
        """How many entries of each step's occupancy fit into a share of the memory."""
        size = 3 * 8 * (len(self.tables.actions) + 2) * self.horizon  # arrays grow by doubling
        return int(np.clip(share * self.budget.memory / size, FEWEST_ENTRIES, MOST_ENTRIES))

    def offer(self, policy: Layers, most: int = 1, **details: Any) -> ForwardPass:
        """Evaluate a policy exactly. If it is the best so far, keep it and the details about it."""
        forward = follow(self.tables, policy, self.budget.meter, most)
        if forward.value > self.incumbent.value:
            self.incumbent.details |= details
            self.incumbent.keep(
                Candidate(tidied(self.tables, policy, forward.visited), forward.value)
            )
        self.check()
        return forward


def prepare(model: Model, budget: Budget) -> Tables:
    tables = trimmed_tables(model, budget.meter)
    entry_bytes = 4 * 8 * (len(tables.actions) + 4)  # in this step's, the next and their copies
    return tables._replace(
        noise=noise_of(tables), most_entries=int(min(budget.memory / entry_bytes, 2**30))
    )


def tolerance(tables: Tables, horizon: int) -> float:
    """Values that differ by less than this count as equal."""
    steps = horizon if tables.discount == 1 else min(horizon, 1 / (1 - tables.discount))
    return SAFETY * tables.noise * steps


def first_mdp_values(tables: Tables, horizon: int, budget: Budget) -> Floats:
    """[steps to go, state] in the underlying MDP, for as many steps as are quickly done."""
    by_work = min(MDP_TIME * budget.seconds, 1) * SECOND / len(tables.probability)
    by_memory = MDP_MEMORY * budget.memory / tables.start.nbytes
    return mdp_values(tables, int(max(min(horizon, by_work, by_memory), 1)), budget.meter)
