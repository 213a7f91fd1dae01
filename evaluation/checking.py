"""What the solve command shows beside a solution, as far as that solution's limits allow."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.evaluation.cutting import Cut, cut_of
from decpomdp.evaluation.evaluate import default_episodes
from decpomdp.evaluation.result import Evaluation, evaluation_of, with_model_error
from decpomdp.evaluation.valuation import NO_END, TOO_FAR, Valuation, around
from decpomdp.planners.bounds.coverage import Coverage, coverage_of
from decpomdp.planners.budget import OutOfRoom, Stopped
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.running import interruptible
from decpomdp.planners.solution import Solution
from decpomdp.planners.solving import budget_for
from decpomdp.planners.task import entries_within
from decpomdp.planners.values.endless import Chain, endless_return
from decpomdp.planners.values.errors import mean_and_error, swing_of, with_missed
from decpomdp.planners.values.exact import exact_mean, exact_return
from decpomdp.planners.values.factored.sampled import Player
from decpomdp.planners.values.held_out import estimate_in_env
from decpomdp.planners.values.masks import random_graph_of
from decpomdp.planners.values.sampled import sampled_returns
from decpomdp.planners.values.tables import MOST_ENTRIES, trimmed_so_far, whole_tables
from decpomdp.policies.graph import Graph

TIME_SHARE, LEAST_SECONDS = 0.1, 1.0  # past a time limit: enough for all but the longest policies

T = TypeVar("T")


@dataclass
class Check:
    """Each part is filled in as soon as it is known, so Ctrl-C loses only the one under way."""

    model: Model
    solution: Solution
    evaluation: Evaluation | None = None
    random: float | None = None  # the random policy's value
    random_error: float | None = None  # its standard error, if it was sampled
    coverage: Coverage | None = None  # for imbdp

    def run(self, episodes: int | None, sample: bool) -> None:
        """Episodes that were asked for are all played, however long that takes."""
        settings, policy = self.solution.settings, self.solution.policy
        seconds = max(TIME_SHARE * (settings["time_limit"] or math.inf), LEAST_SECONDS)
        if isinstance(self.model, FactoredModel) and self.model.entries_to_flatten:
            if sample:
                self._on_factors(self.model, episodes, seconds)
            return
        estimated, self.model = self.model.flatten(), self.model.flatten().for_values
        budget = replace(budget_for(self.model, None, settings["memory_limit"]), seconds=seconds)
        most = min(entries_within(budget, self.model), MOST_ENTRIES)
        tables = whole_tables(self.model)._replace(most_entries=most)
        cut = cut_of(self.model) if policy.horizon == math.inf else None
        horizon = cut.steps if cut else int(policy.horizon)
        plain = reduction_of(self.model)
        smallest = trimmed_so_far.get(plain.model) or whole_tables(plain.model)
        smallest, steps = smallest._replace(most_entries=most), horizon + plain.lead

        def within(share: float, work: Callable[[Meter], T]) -> T | None:
            """A share of the time that is left, so that the later parts get some too."""
            with contextlib.suppress(Stopped, OutOfRoom):
                return interruptible(work, share * max(seconds - budget.clock(), 0))
            return None

        if settings["planner"] == "imbdp":
            cover = partial(coverage_of, smallest, steps, settings["max_obs"])
            self.coverage = within(1 / 2, lambda _: cover())
        if not sample:
            return
        count = episodes or default_episodes(self.model, horizon)
        rng = np.random.default_rng(settings["seed"])
        play = partial(sampled_returns, tables, policy.graphs, horizon, count, rng)
        returns = interruptible(play) if episodes else within(1 / 3, play)
        seconds += budget.clock() if episodes else 0
        if returns is not None and len(returns) > 1:
            value = self.solution.value
            self._evaluate(Valuation((value, None), around(value)), returns, cut)
        anyhow = [random_graph_of(self.model, agent) for agent in range(len(policy.graphs))]
        random = plain.reduced(anyhow)
        if cut:
            self.random = within(1 / 2, lambda meter: Chain(smallest, random, meter).value)
            exact = within(1, partial(endless_return, tables, policy.graphs))
        else:
            self.random = within(1 / 2, partial(exact_mean, smallest, random, steps))
            exact = within(1, partial(exact_return, tables, policy.graphs, horizon))
        if returns is not None and self.evaluation and exact:
            self._evaluate(Valuation(exact, around(exact[0])), returns, cut)
        if estimated.estimated and self.random is not None:
            self.random_error = estimate_in_env(estimated, anyhow, horizon).error

    def _evaluate(self, known: Valuation, returns: Floats, cut: Cut | None) -> None:
        found = evaluation_of(self.model, self.solution.policy.horizon, known, returns, None, cut)
        self.evaluation = with_model_error(found, self.solution.value_error * self.model.estimated)

    def _on_factors(self, model: FactoredModel, episodes: int | None, seconds: float) -> None:
        solution = self.solution
        cut = cut_of(model) if solution.policy.horizon == math.inf else None
        horizon = cut.steps if cut else int(solution.policy.horizon)
        rng = np.random.default_rng([solution.settings["seed"], 1])

        def returns(graphs: Sequence[Graph], asked: int | None) -> Floats:
            player = Player(model.network, graphs, horizon, model.discount)
            play = partial(player.returns, asked or default_episodes(model, horizon), rng)
            with contextlib.suppress(Stopped):
                return interruptible(play, math.inf if asked else seconds / 2)
            return np.zeros(0)

        if len(own := returns(solution.policy.graphs, episodes)) > 1:
            exact = None if solution.estimated else (solution.value, None)
            reason = NO_END if cut else TOO_FAR
            known = Valuation(exact, exact and around(solution.value), None if exact else reason)
            self._evaluate(known, own, cut)
        random = [random_graph_of(model, agent) for agent in range(len(model.agents))]
        if len(own := returns(random, None)) > 1:
            self.random, error = mean_and_error(own)
            self.random_error = with_missed(
                error, swing_of(model, solution.policy.horizon), len(own)
            )
