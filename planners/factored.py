"""What a planner is given for a model that stays factored, and where it puts its results."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, geometric_sum
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import HORIZON
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.budget import SECOND, Budget
from decpomdp.planners.incumbent import CANCELLING, SLACK
from decpomdp.planners.kernels.rounding import ROUNDING
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.endless import steps_until
from decpomdp.planners.values.errors import mean_and_error
from decpomdp.planners.values.factored.cones import TooCostly
from decpomdp.planners.values.factored.exact import exact_value
from decpomdp.planners.values.factored.sampled import Player
from decpomdp.policies.graph import Graph

LAST_WEIGHT = 1e-9  # episodes are cut where the discount leaves this, far below their noise
FEWEST_EPISODES, HASTY_WORK = 30, 5e7  # for a rough value
SURE_ERRORS = 3  # an estimate beats the target or the start if it passes it by so many errors
FLATTENING_WORK, FLATTENING_BYTES = 400, 24  # for an outcome
FLATTENING_SHARE = 0.5  # of the time and the memory, at most


def is_worth_flattening(model: FactoredModel, budget: Budget) -> bool:
    """A table has the stronger search and proofs, if the limits leave room for those."""
    entries = model.entries_to_flatten / FLATTENING_SHARE
    quick = FLATTENING_WORK * entries <= SECOND * budget.seconds
    return model.tabular and quick and FLATTENING_BYTES * entries <= budget.memory


class Valued(NamedTuple):
    graphs: Sequence[Graph]
    value: float
    error: float = 0.0  # the standard error
    episodes: int = 0  # none if the value is exact

    @classmethod
    def sampled(cls, graphs: Sequence[Graph], returns: Floats) -> "Valued":
        return cls(graphs, *mean_and_error(returns), len(returns))

    def beats(self, other: "Valued") -> bool:
        """By more than chance can explain."""
        return self.value - other.value > SURE_ERRORS * math.hypot(self.error, other.error)


def margin_of(network: Network) -> float:
    """By which bounds raise the rewards (kernels/rounding.py). Their sums grow with the model."""
    return ROUNDING * (64 + len(network.sizes) + len(network.rewards))


def largest_sum(network: Network, horizon: float, discount: float) -> float:
    """A bound: each reward's largest value, at every step."""
    tops = [float(own.table.max()) for own in network.rewards]
    best = math.fsum(tops) + margin_of(network) * sum(map(abs, tops))
    return best * geometric_sum(discount, horizon)


@dataclass(eq=False)
class FactoredTask:
    network: Network
    horizon: float
    discount: float
    rng: np.random.Generator
    budget: Budget
    target: float = math.inf
    upper_bound: float = math.inf
    value: float = -math.inf  # the latest, which while the search runs is an estimate
    proposal: Callable[[], Sequence[Graph]] | None = None  # makes the best policy so far
    start: Sequence[Graph] | None = None  # the user's, which only a surely better policy replaces
    best: Valued | None = None  # the result
    proven: bool = False
    history: list[tuple[float, float]] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        model: FactoredModel,
        horizon: float,
        seed: int,
        budget: Budget,
        target: float = math.inf,
    ) -> "FactoredTask":
        problem = model.network, horizon, model.discount
        return cls(*problem, np.random.default_rng(seed), budget, target, largest_sum(*problem))

    def tighten(self, bound: float) -> None:
        self.upper_bound = min(self.upper_bound, bound)

    def propose(self, graphs: Callable[[], Sequence[Graph]], returns: Floats | None) -> bool:
        """The policy to return after a stop. Says whether its returns reach the target."""
        self.proposal = graphs
        if returns is None and self.target == math.inf:
            return False
        if returns is None:
            _, value, error, _ = self.roughly(graphs(), self.budget)
        else:
            value, error = mean_and_error(returns)
        self._note(value)
        return value - SURE_ERRORS * error >= self.target

    def player(self, graphs: Sequence[Graph]) -> Player:
        matter = steps_until(self.discount, LAST_WEIGHT) if self.discount < 1 else HORIZON
        return Player(self.network, graphs, int(min(self.horizon, matter, HORIZON)), self.discount)

    def exactly(self, graphs: Sequence[Graph], work: float) -> Valued | None:
        with contextlib.suppress(TooCostly):
            if self.horizon < math.inf:
                return Valued(graphs, self._exact(graphs, work))
        return None

    def conclude(self, best: Valued) -> None:
        self.best = best
        self._note(best.value)
        if not best.episodes and self._closes_the_gap(best):
            self.proven = True
            self.budget.halt("optimal")

    def conclude_in_haste(self) -> None:
        """After a stop. Only Ctrl-C stops these episodes, since there is no value without them."""

        def valued(graphs: Sequence[Graph]) -> Valued:
            return Valued.sampled(graphs, interruptible(partial(self._few_returns, graphs)))

        if self.best is None and self.proposal:
            graphs = self.proposal()
            if (
                self.start
                and graphs is not self.start
                and not valued(graphs).beats(valued(self.start))
            ):
                graphs = self.start
            self.conclude(valued(graphs))

    def roughly(self, graphs: Sequence[Graph], budget: Budget) -> Valued:
        returns = self._few_returns(graphs, budget.meter)
        budget.check()
        return Valued.sampled(graphs, returns)

    def check_cut(self) -> None:
        if self.horizon == math.inf and self.discount**HORIZON > LAST_WEIGHT:
            raise DecPomdpError(
                f"on factors the value is sampled, and with this discount rewards still matter "
                f"after the {HORIZON:,} steps that an episode can have"
            )

    def _few_returns(self, graphs: Sequence[Graph], meter: Meter) -> Floats:
        player = self.player(graphs)
        episodes = max(int(HASTY_WORK / player.work), FEWEST_EPISODES)
        return player.returns(episodes, self.rng.spawn(1)[0], meter)

    def _exact(
        self, graphs: Sequence[Graph], work: float, rewards: Sequence[Factor] | None = None
    ) -> float:
        budget = self.budget.fork(work)
        return exact_value(self.network, graphs, int(self.horizon), self.discount, budget, rewards)

    def _closes_the_gap(self, best: Valued) -> bool:
        """As for an Incumbent: the gap may be a few times what raising the rewards adds."""
        allowed = (self.upper_bound - best.value) / (SLACK * margin_of(self.network))
        if allowed <= abs(best.value) or allowed > CANCELLING * max(abs(best.value), 1):
            return allowed <= abs(best.value)
        sizes = [Factor(parents, np.abs(table)) for parents, table in self.network.rewards]
        return allowed <= self._exact(best.graphs, math.inf, sizes)

    def _note(self, value: float) -> None:
        """Earlier estimates that were higher were luck, or are no longer to be had."""
        self.value, earlier = value, [own for own in self.history if own[1] < value]
        when = (
            self.budget.clock()
            if len(earlier) == len(self.history)
            else self.history[len(earlier)][0]
        )
        self.history = [*earlier, (when, value)]
