"""The checks that the solve command prints beside a solution, within that solution's limits."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.evaluation.evaluate import default_episodes
from decpomdp.evaluation.result import Evaluation, evaluation_of, with_model_error
from decpomdp.planners.bounds.coverage import Coverage, coverage_of
from decpomdp.planners.budget import Budget
from decpomdp.planners.running import in_time, interruptible
from decpomdp.planners.solution import Solution
from decpomdp.planners.solving import budget_for
from decpomdp.planners.values.cutting import cut_of
from decpomdp.planners.values.held_out import estimate_in_env
from decpomdp.planners.values.infinite import NoFiniteTotal
from decpomdp.planners.values.masks import random_graph_of
from decpomdp.planners.values.sampled import returns_of
from decpomdp.planners.values.tables import trimmed_so_far, whole_tables
from decpomdp.planners.values.value import NO_END, TOO_FAR, Value, value_of

CHECK_TIME_SHARE = 0.1  # the check may add this share of the planner's time limit
LEAST_CHECK_SECONDS = 1.0  # enough for all but the longest policies


@dataclass
class SolutionCheck:
    """Episodes of a solution, the random policy's value, and what imbdp's backups can cover.

    Each part is filled in as soon as it is known, so Ctrl-C loses only the one under way.
    """

    model: Model
    solution: Solution
    evaluation: Evaluation | None = None
    random: float | None = None  # the random policy's value
    random_error: float | None = None  # its standard error, if it was sampled
    random_ends: bool = True  # False if it has no value, as its total is not finite
    coverage: Coverage | None = None

    def run(self, episodes: int | None, sample: bool) -> None:
        """Fill in the parts. Episodes that were asked for are all played, however long it takes."""
        settings, policy = self.solution.settings, self.solution.policy
        factored = isinstance(self.model, FactoredModel) and self.model.entries_to_flatten > 0
        self._valued_model = self.model if factored else self.model.flatten().for_values
        self._cut = None
        if policy.horizon == math.inf:
            with contextlib.suppress(DecPomdpError):  # the chain that gives the cut is too large
                if sample:
                    self._cut = cut_of(self._valued_model, controllers=policy.graphs)
            if self._cut is None:
                return
        self._steps = self._cut.steps if self._cut else int(policy.horizon)
        seconds = max(CHECK_TIME_SHARE * (settings["time_limit"] or math.inf), LEAST_CHECK_SECONDS)
        table = None if factored else self._valued_model.flatten()
        self._budget = replace(budget_for(None, settings["memory_limit"], table), seconds=seconds)
        if settings["planner"] == "imbdp":
            self._find_coverage(settings["max_obs"])
        if not sample:
            return
        returns = self._returns(episodes)
        if factored and self.solution.estimated:
            self._evaluate(Value("unknown", reason=NO_END if self._cut else TOO_FAR), returns)
        else:
            self._evaluate(Value.exact(self.solution.value), returns)
        try:
            self._value_random_policy(effort=0 if factored else 1)
        except NoFiniteTotal:
            self.random_ends = False
        if not factored:  # a second opinion on the value, which also gives its deviation
            value = value_of(
                self._valued_model, policy.graphs, policy.horizon, budget=self._budget_share(1)
            )
            if value.kind == "exact":
                self._evaluate(value, returns)

    def _budget_share(self, share: float) -> Budget:
        """A share of the time that is left, so that the later parts get some too."""
        left = max(self._budget.seconds - self._budget.clock(), 0)
        return Budget(share * left, self._budget.memory)

    def _find_coverage(self, max_obs: int) -> None:
        reduction = reduction_of(self._valued_model)
        tables = trimmed_so_far.get(reduction.model) or whole_tables(reduction.model)
        self.coverage = in_time(
            lambda _: coverage_of(tables, self._steps + reduction.lead, max_obs),
            self._budget_share(1 / 2),
        )

    def _returns(self, episodes_asked: int | None) -> Floats:
        count = episodes_asked or default_episodes(self._valued_model, self._steps)
        rng = np.random.default_rng(self.solution.settings["seed"])
        play = partial(
            returns_of, self._valued_model, self.solution.policy.graphs, self._steps, count, rng
        )
        if episodes_asked:
            returns = interruptible(play)
            self._budget.seconds += self._budget.clock()
            return returns
        in_share = in_time(play, self._budget_share(1 / 3))
        return np.zeros(0) if in_share is None else in_share

    def _evaluate(self, value: Value, returns: Floats) -> None:
        if len(returns) > 1:
            horizon, error = self.solution.policy.horizon, self.solution.value_error
            evaluation = evaluation_of(self._valued_model, horizon, value, returns, None, self._cut)
            self.evaluation = with_model_error(evaluation, error * self.model.estimated)

    def _value_random_policy(self, effort: float) -> None:
        graphs = [
            random_graph_of(self._valued_model, agent) for agent in range(len(self.model.agents))
        ]
        value = value_of(
            self._valued_model,
            graphs,
            self.solution.policy.horizon,
            effort=effort,
            budget=self._budget_share(1 / 2),
            deviation=False,
            episodes=default_episodes(self._valued_model, self._steps),
            seed=[self.solution.settings["seed"], 2],
        )
        if value.kind in ("exact", "estimate"):
            error = value.error
            if self.model.estimated:
                in_env = estimate_in_env(self.model.flatten(), graphs, self._steps)
                error = math.hypot(error, in_env.error)
            self.random = value.mean
            self.random_error = error if value.episodes or self.model.estimated else None
