"""A policy's value. This is where the way to compute it is chosen.

| Model   | Horizon  | Way                                                                    |
| ------- | -------- | ---------------------------------------------------------------------- |
| table   | finite   | carry the occupancy forward (exact.py); for two agents, interleaving.py |
| table   | infinite | solve the controllers' Markov chain (infinite.py)                      |
| factors | finite   | contract each reward with what it depends on (factored/)               |

One agent's controller whose chain is too large is evaluated node by node (pomdp/controllers.py).
Where all those cost too much, the likeliest histories may give a bracket (bracketing.py), and
episodes give an estimate (sampled.py).
"""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.transforms.factored_reduction import factored_reduction_of, why_irreducible
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.types import Meter, Tables
from decpomdp.planners.pomdp.building import pomdp_of
from decpomdp.planners.pomdp.controllers import NodeValues
from decpomdp.planners.pomdp.graphs import controller_from
from decpomdp.planners.running import in_time
from decpomdp.planners.values import interleaving
from decpomdp.planners.values.agents import Agent, NoExactValue
from decpomdp.planners.values.cutting import EXACT_CUT_WEIGHT, cut_of
from decpomdp.planners.values.ending import ADVICE, is_undiscounted
from decpomdp.planners.values.errors import largest_effect, mean_and_error, widened_error
from decpomdp.planners.values.exact import exact_mean, exact_return
from decpomdp.planners.values.factored.cones import TooCostly
from decpomdp.planners.values.factored.exact import cheap_work, exact_value
from decpomdp.planners.values.infinite import Chain, NoFiniteTotal
from decpomdp.planners.values.sampled import returns_of
from decpomdp.planners.values.tables import (
    MOST_ENTRIES,
    entries_within,
    trimmed_tables,
    whole_tables,
)
from decpomdp.policies.graph import Graph

ROUNDING = 1e-9  # the share by which an exact value is uncertain
SMALLEST_SCALE = 1e-3  # a smaller value is as uncertain as one of this size
SURE_ERRORS = 3  # a difference of so many standard errors is not put down to chance
NODE_VALUES_BYTES = 2**31  # at the usual effort, for the values of one agent's large controller
MOST_RECURRENT_NODES = 1e9  # joint nodes at one step; of more, seldom do few enough occur

TOO_WIDE = (
    "the team reaches too many pairs of a state and a joint history at one step. A shorter "
    "horizon, deterministic=True or more effort would help"
)
TOO_FAR = (
    "over so many steps, a reward depends on too much of the factored model to sum it all out. A "
    "shorter horizon or more effort would help"
)
NO_END = "a factored model without a table has exact values only at finite horizons"
TOO_LATE = (
    "with this discount, rewards still matter after the most steps that can be followed. A Policy "
    "with cycles needs no steps"
)
TOO_LARGE = "the team reaches too many pairs of a state and a joint node. More effort would help"


class Value(NamedTuple):
    """What is known of a policy's expected return, and how well."""

    kind: Literal["exact", "bracket", "estimate", "unknown"]
    mean: float = math.nan  # of an exact value or an estimate
    bracket: tuple[float, float] | None = None  # certainly holds the value; an exact one has it too
    deviation: float | None = None  # the exact standard deviation of the return, where it is known
    error: float = 0.0  # the standard error of an estimate
    episodes: int = 0  # behind an estimate
    reason: str | None = None  # why it is not exact, and what would help

    @staticmethod
    def exact(mean: float, deviation: float | None = None) -> "Value":
        return Value("exact", mean, (mean - rounding(mean), mean + rounding(mean)), deviation)

    @staticmethod
    def of_returns(returns: Floats) -> "Value":
        """An estimate whose error shows only the spread of the returns. See with_rare_events."""
        mean, error = mean_and_error(returns)
        return Value("estimate", mean, error=error, episodes=len(returns))

    def with_rare_events(self, model: Model, horizon: float) -> "Value":
        """An estimate's error, widened for the events that its episodes may have missed."""
        return self._replace(
            error=widened_error(self.error, largest_effect(model, horizon), self.episodes)
        )

    def widened(self, by: float) -> "Value":
        """The same with a bracket that reaches so much further on each side."""
        return self._replace(bracket=self.bracket and (self.bracket[0] - by, self.bracket[1] + by))

    def beats(self, other: "Value") -> bool:
        """Whether it is higher by more than chance can explain."""
        return self.mean - other.mean > SURE_ERRORS * math.hypot(self.error, other.error)


def rounding(value: float) -> float:
    """By how much an exact value of this size may be off."""
    return ROUNDING * max(abs(value), SMALLEST_SCALE)


def value_of(
    model: Model,
    graphs: Sequence[Graph] | None,
    horizon: float,
    *,
    agents: Sequence[Agent] | None = None,
    effort: float = 1.0,
    budget: Budget | None = None,
    deviation: bool = True,
    episodes: int = 0,
    seed: int | Sequence[int] = 0,
) -> Value:
    """The most that can be said of a policy's value, within the effort and the budget.

    Args:
        model: A factored one stays factored.
        graphs: The policy, or None if it has too many histories to be written as graphs.
        horizon: A number of steps, or math.inf.
        agents: The same policy as batched agents. Only those can give a bracket.
        effort: Multiplies the usual limits on work and memory.
        budget: Further limits. On factors, a stop of this budget raises Stopped.
        deviation: Whether the standard deviation of the return is wanted too. It takes longer.
        episodes: So many are played for an estimate, if nothing can be said for certain.
        seed: Seeds those episodes.

    Raises:
        NoFiniteTotal: If the horizon is infinite, the discount is 1, and the policy does not end.
    """
    budget = budget or Budget()
    if isinstance(model, FactoredModel):
        value = _on_factors(model, graphs, horizon, effort, budget)
    else:
        value = _OnTable(model.flatten(), effort, budget, deviation).value(graphs, agents, horizon)
    can_cut = not is_undiscounted(horizon, model.discount)  # or else the total may not be finite
    if value.kind == "unknown" and graphs and episodes and can_cut:
        steps = cut_of(model).steps if horizon == math.inf else int(horizon)
        play = partial(returns_of, model, graphs, steps, episodes, np.random.default_rng(seed))
        if (returns := in_time(play, budget)) is not None and len(returns) > 1:
            estimate = Value.of_returns(returns).with_rare_events(model, horizon)
            return estimate._replace(reason=value.reason)
    return value


def _on_factors(
    model: FactoredModel,
    graphs: Sequence[Graph] | None,
    horizon: float,
    effort: float,
    budget: Budget,
) -> Value:
    if horizon == math.inf:
        return Value("unknown", reason=NO_END)
    if reason := why_irreducible(model):
        return Value("unknown", reason=reason)
    with contextlib.suppress(TooCostly):
        if graphs:
            plain = factored_reduction_of(model)
            network, steps = plain.model.network, int(horizon) + plain.lead
            part = budget.fork(min(effort * cheap_work(network), budget.left))
            return Value.exact(
                exact_value(network, plain.translated(graphs), steps, model.discount, part)
            )
    return Value("unknown", reason=TOO_FAR)


class _OnTable(NamedTuple):
    """The ways to a value in a table, each within these limits."""

    model: TableModel
    effort: float
    budget: Budget
    deviation: bool

    def value(
        self, graphs: Sequence[Graph] | None, agents: Sequence[Agent] | None, horizon: float
    ) -> Value:
        if horizon < math.inf:
            return self._over_steps(graphs, agents, int(horizon))
        cyclic = graphs if graphs and all(graph.layers is None for graph in graphs) else None
        if cyclic and (value := in_time(partial(self._of_chain, cyclic), self.budget)):
            return value
        if cyclic and self.model.discount == 1:
            return Value("unknown", reason=TOO_LARGE)
        alone = cyclic and len(cyclic) == 1 and cyclic[0].deterministic
        if cyclic and alone and (value := in_time(partial(self._of_nodes, cyclic), self.budget)):
            return value
        cut = cut_of(self.model, EXACT_CUT_WEIGHT)  # later steps add only rounding, as a rule
        value = self._over_steps(graphs, agents, cut.steps).widened(cut.error)
        if value.kind == "exact" and cut.error > rounding(value.mean):
            return Value("bracket", bracket=value.bracket, reason=TOO_LATE)
        return value

    def _over_steps(
        self, graphs: Sequence[Graph] | None, agents: Sequence[Agent] | None, steps: int
    ) -> Value:
        if graphs:
            recurrent = any(agent.recurrent for agent in agents or ())
            hopeless = recurrent and _joint_nodes(graphs) > MOST_RECURRENT_NODES * self.effort
            if not hopeless and (value := self._followed(graphs, steps)):
                return value
            untimed = self.budget.seconds == math.inf  # interleaving cannot be stopped
            if untimed and interleaving.fits(self.model, steps, self.effort):
                return Value.exact(*interleaving.interleaved_return(self.model, graphs, steps))
        with contextlib.suppress(NoExactValue):
            if agents:
                return self._bracketed(agents, steps)
        return Value("unknown", reason=TOO_WIDE)

    def _bracketed(self, agents: Sequence[Agent], steps: int) -> Value:
        from decpomdp.planners.values.bracketing import bracket_of  # SciPy is slow to load

        low, high, graphs = bracket_of(self.model, agents, steps, self.effort)
        if graphs and (value := self._followed(graphs, steps)):  # no history was dropped
            return value
        bracket = low - rounding(low), high + rounding(high)
        return Value("bracket", bracket=bracket, reason=TOO_WIDE)

    def _followed(self, graphs: Sequence[Graph], steps: int) -> Value | None:
        if self.deviation:
            moments = in_time(partial(exact_return, self._tables(), graphs, steps), self.budget)
            return moments and Value.exact(*moments)
        mean = in_time(partial(exact_mean, self._tables(), graphs, steps), self.budget)
        return None if mean is None else Value.exact(mean)

    def _of_chain(self, graphs: Sequence[Graph], meter: Meter) -> Value:
        try:
            chain = Chain(self._tables(), graphs, meter)
        except NoFiniteTotal as error:
            cause = f"without a discount, {error}"
            if error.state is not None:
                state = self.model.states[error.state]
                cause += f". Its total is not finite, as it is paid for ever in state '{state}'"
            raise NoFiniteTotal(f"{cause}. {ADVICE}") from None
        return Value.exact(chain.value, chain.deviation() if self.deviation else None)

    def _of_nodes(self, graphs: Sequence[Graph], meter: Meter) -> Value:
        plain = reduction_of(self.model)
        budget = Budget.of(meter, min(self.budget.memory, NODE_VALUES_BYTES * max(self.effort, 1)))
        pomdp = pomdp_of(trimmed_tables(plain.model, meter), budget)
        controller, _ = controller_from(pomdp, plain.translated(graphs)[0], math.inf, budget)
        return Value.exact(NodeValues(pomdp, controller, math.inf).exact(meter))

    def _tables(self) -> Tables:
        usual = int(MOST_ENTRIES * max(self.effort, 1))
        most = min(usual, entries_within(self.budget.memory, self.model))
        return whole_tables(self.model)._replace(most_entries=most)


def _joint_nodes(graphs: Sequence[Graph]) -> int:
    """The most that one step can have."""
    return math.prod(
        int(np.diff(graph.layers).max()) for graph in graphs if graph.layers is not None
    )
