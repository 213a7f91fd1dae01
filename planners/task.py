"""What a planner is given, and how it says what it can do."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, ParamSpec

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.transforms import Transform
from decpomdp.planners import contenders
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.graphs import (
    checked_graphs,
    checked_layers,
    graph_bytes,
    heeds_noise,
    layers_of,
    tidied,
)
from decpomdp.planners.incumbent import Contender, Incumbent
from decpomdp.planners.kernels.basics.rounding import LONGEST_SEARCH, ROUNDING, margin_for
from decpomdp.planners.kernels.types import ForwardPass, Layers, Tables
from decpomdp.planners.pomdp.building import bytes_of, pomdp_of
from decpomdp.planners.pomdp.controllers import NodeValues
from decpomdp.planners.pomdp.graphs import controller_from
from decpomdp.planners.pomdp.model import Pomdp
from decpomdp.planners.preparing import condensed, first_mdp_values, prepare
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.ending import is_undiscounted
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.factored.rewards import margin_of
from decpomdp.planners.values.factored.sampled import rough_returns
from decpomdp.planners.values.infinite import NoFiniteTotal, steps_until
from decpomdp.planners.values.tables import raised_tables
from decpomdp.planners.values.total_reward import mdp_of, upper_values
from decpomdp.planners.values.value import Value, value_of
from decpomdp.policies.graph import Graph, widest

FEWEST_ENTRIES = 4  # of an occupancy that guides a search
ENOUGH_ENTRIES = 20_000
POLICY_COPIES = 4  # are held while a policy is evaluated and tidied
FEW_OUTCOMES = 50  # in a row. With so few, noise stays: a small controller can randomise by it
SMALL_CHAIN = 30_000  # entries. One agent's larger controllers are evaluated node by node
TOTALS_SHARE = 0.5  # of a time limit, at most, for the MDP's values without a discount
TOTALS_BYTES = 100  # that those take for each transition

Options = ParamSpec("Options")


@dataclass(frozen=True)
class Abilities:
    """What a planner can do, beyond planning on a table for a finite horizon."""

    infinite_horizon: bool = False
    factors: bool = False  # it takes a factored model as it is
    condensed_tables: bool = False  # it need not see observations that differ only by noise
    compiled_ahead: Sequence[Sequence[str]] = ()  # by other processes; see kernels/helpers.py

    def __post_init__(self) -> None:
        if callable(self.infinite_horizon):
            raise DecPomdpError("say what the planner can do: @Abilities(infinite_horizon=True)")

    def __call__(self, plan: Callable[Options, None]) -> Callable[Options, None]:
        """As a decorator, it declares these abilities."""
        vars(plan)["abilities"] = self
        return plan

    @staticmethod
    def of(plan: Callable[..., None]) -> "Abilities":
        return getattr(plan, "abilities", Abilities())


class BoundProblem(NamedTuple):
    """What upper bounds on a table are computed from."""

    tables: Tables  # with raised rewards
    mdp: Floats  # [steps to go, state]
    horizon: float


class Task:
    """One call of solve. A planner reads the model, offers policies, and calls check() often.

    Most planners need only the first four methods. The later ones let a search hand in what it has
    already checked or valued, without paying for that again.

    Attributes:
        model: The model to plan for. It has no first observations, ends or masks, since
            `transform` has taken them out. It is factored only if the planner can take that.
        horizon: An int, or math.inf. First observations make it a step longer than the user's.
        rng: The source of all the planner's random numbers.
        budget: The limits on time and memory, and the signal to stop.
        incumbent: The best policy and bound so far.
        tables: Unless the model is factored, its table as kernels take it.
        raised: The same with raised rewards, on which bounds and proofs must run.
    """

    tables: Tables
    raised: Tables

    def __init__(
        self,
        transform: Transform[Model],
        horizon: float,
        seed: int,
        incumbent: Incumbent,
        condense: bool = False,
    ) -> None:
        self.transform = transform
        self.model = transform.model
        self.horizon: Any = horizon + transform.lead
        self.rng = np.random.default_rng(seed)
        self.budget = incumbent.budget
        self.incumbent = incumbent
        self.start: Sequence[Graph] | None = None  # the user's policy to improve
        self.passed_over = False  # whether a policy was offered whose total is not finite
        if isinstance(self.model, FactoredModel):
            incumbent.margin = margin_of(self.model.network)
        else:
            # Before and after noise is merged. `tables` is one of the two.
            self._unmerged = prepare(self.model.flatten(), self.budget)
            self._condensed = condensed(self._unmerged, self.budget) if condense else self._unmerged
            self._choose_tables()

    def offer(self, policy: Layers | Sequence[Graph]) -> float:
        """Check a deterministic policy, find its value, and keep it if it is the best so far.

        Args:
            policy: A graph for each agent. At a finite horizon on a table, Layers will also do.

        Returns:
            Its value. That is exact, except on factors where an exact one would cost too much.
            It is -inf for a policy whose total without a discount is not finite.
        """
        if isinstance(policy, Layers):
            return self.offer_layers(policy).value
        graphs = checked_graphs(self.model.spaces, policy, self.horizon)
        if isinstance(self.model, FactoredModel):
            value = value_of(self.model, graphs, self.horizon, budget=self.budget)
            if value.kind != "exact":
                value = self.rough_value(graphs, self.budget)
            if value.mean > self.incumbent.value:
                self.keep_on_factors(lambda: graphs, value, provisional=value.kind != "exact")
            self.check()
            return value.mean
        if self.horizon == math.inf:
            return self.offer_controllers(graphs)
        return self.offer_layers(self._unrolled(graphs, "the offered policy")).value

    def tighten(self, bound: float) -> None:
        """Hand in an upper bound that was proven on `raised`. It is taken on trust."""
        self.incumbent.tighten(bound)

    def check(self) -> None:
        """End the planner, if a limit, the target or a proof has been reached."""
        self.budget.check()

    def reserve(self, size: float, what: str, keep: bool = False) -> None:
        """End the planner, if so many bytes are not free. With `keep` they stay taken."""
        self.budget.reserve(size, what, keep)

    def offer_start(self, graphs: Sequence[Graph]) -> float:
        """Offer the user's policy. It may branch on noise that the tables have merged."""
        self.start = graphs
        if isinstance(self.model, FactoredModel):
            self.propose(lambda: graphs, None)
            return self.incumbent.value
        if self.horizon == math.inf:
            try:
                start = self._controllers(self._unmerged, graphs, self.budget.fork())
            except NoFiniteTotal:
                return -math.inf
            if self.incumbent.wants(start.nodes, start.value.mean):
                self.incumbent.start_value = start.value.mean
                self.incumbent.keep(start)
            self.check()
            return start.value.mean
        policy = self._unrolled(graphs, "the start policy")
        noisy = heeds_noise(self.tables, policy)
        return self._offer_in(self._unmerged if noisy else self.tables, policy).value

    # For planners that use kernels on a table.

    @cached_property
    def mdp_values(self) -> Floats:
        """[steps to go, state] in the underlying MDP, for as many steps as are quickly done.

        At an infinite horizon without a discount there is one row, which bounds the totals.
        """
        if is_undiscounted(self.horizon, self.raised.discount):
            self.reserve(TOTALS_BYTES * len(self.raised.transitions.column), "the MDP's values")
            return upper_values(mdp_of(self.raised), self.budget.fork().share(TOTALS_SHARE))[None]
        steps = self.horizon
        if steps == math.inf:
            steps = min(steps_until(self.raised.discount, ROUNDING) + 2, LONGEST_SEARCH)
        return first_mdp_values(self.raised, steps, self.budget)

    @property
    def to_bound(self) -> BoundProblem:
        return BoundProblem(self.raised, self.mdp_values, self.horizon)

    def entries_a_step(self, share: float) -> int:
        """How many entries of each step's occupancy fit into a share of the memory."""
        size = 3 * 8 * (len(self.tables.actions) + 2) * self.horizon  # arrays grow by doubling
        self.reserve(FEWEST_ENTRIES * size, "even a few beliefs for each step")
        return int(np.clip(share * self.budget.memory / size, FEWEST_ENTRIES, ENOUGH_ENTRIES))

    def offer_layers(self, policy: Layers, entries: int = 0, **details: Any) -> ForwardPass:
        """As offer, and return so many of the likeliest entries of each step's occupancy.

        If the policy is kept, the details go into the solution.
        """
        if self.horizon == math.inf or isinstance(self.model, FactoredModel):
            raise DecPomdpError("Layers are for a table and a finite horizon; offer graphs instead")
        policy = checked_layers(self.tables, policy, self.horizon)
        return self._offer_in(self.tables, policy, entries, **details)

    def keep_layers(self, policy: Layers, value: float) -> None:
        """Keep a policy that has been `tidied` and valued exactly, if it is the best so far."""
        if value > self.incumbent.value:
            self.incumbent.keep(self._layers(self.tables, policy, value))

    def prove(self, policy: Layers) -> None:
        """Offer the policy that earns most in the raised tables, and so bounds all others."""
        policy = checked_layers(self.tables, policy, self.horizon)
        self.settle(policy, self.offer_layers(policy).value)

    def settle(self, policy: Layers, value: float, bound: float | None = None) -> None:
        """Take note that no policy earns more raised rewards than this one, which has the value."""
        self.incumbent.settle(self._layers(self.tables, policy, value), bound)

    # For planners on a table at an infinite horizon.

    def offer_controllers(self, graphs: Sequence[Graph], budget: Budget | None = None) -> float:
        """As offer, for controllers that are known to be valid.

        Those that are too large to evaluate are passed over, unless there are no others. So
        are those whose total is not finite.
        """
        try:
            new = self._controllers(self.tables, graphs, budget or self.budget.fork())
        except NoFiniteTotal:
            self.passed_over = True
            self.check()
            return -math.inf
        except OutOfRoom:
            if not self.incumbent.frontier:
                raise
            return -math.inf
        self.keep(new)
        self.check()
        return new.value.mean

    # For planners on a table with one agent.

    @cached_property
    def pomdp(self) -> Pomdp:
        """The tables as the point-based solver takes them."""
        pomdp = pomdp_of(self.tables, self.budget.fork())
        self.reserve(bytes_of(pomdp), "the POMDP's tables", keep=True)
        return pomdp

    def contender_of(self, graph: Graph, values: NodeValues, budget: Budget) -> Contender | None:
        """Evaluate a valid graph, given the values of a controller that acts just like it.

        It may be called on any thread, and raises OutOfRoom. There is no result if the graph's
        total is not finite.
        """
        small = len(values.values) * self.tables.mean_outcomes <= SMALL_CHAIN
        if self.horizon < math.inf or (self.tables.discount < 1 and not small):
            arguments = self.transform, self.tables, self.raised.reward, graph, values
            return contenders.of_one_agent(*arguments, budget)
        try:
            return self._controllers(self.tables, [graph], budget)
        except NoFiniteTotal:
            self.passed_over = True
            return None

    def keep(self, contender: Contender) -> None:
        """Keep a contender, if it is the best so far for its size."""
        if self.incumbent.wants(contender.nodes, contender.value.mean):
            self.incumbent.keep(contender)

    def truncated(self, steps: int, discount: float) -> "Task":
        """The task for these steps and discount, with a new incumbent whose proof stops nothing."""
        task = copy.copy(self)
        task._unmerged = self._unmerged._replace(discount=discount)
        task._condensed = self._condensed._replace(discount=discount)
        for cached in ("mdp_values", "pomdp"):
            vars(task).pop(cached, None)
        task.horizon, task.incumbent = steps, Incumbent(Budget())
        task._choose_tables()
        return task

    # For planners on factors, where most values are estimates.

    def rough_value(self, graphs: Sequence[Graph], budget: Budget) -> Value:
        """An estimate from a few episodes."""
        returns = rough_returns(self._factored, graphs, self.horizon, self.rng, budget.meter)
        budget.check()
        return Value.of_returns(returns)

    def propose(self, graphs: Callable[[], Sequence[Graph]], returns: Floats | None) -> None:
        """Make this the policy to return after a stop, whatever its value.

        `graphs` makes the policy if it is needed, and `returns` are those of some of its episodes.
        """
        if returns is not None:
            self.keep_on_factors(graphs, Value.of_returns(returns), provisional=True)
            return
        self.keep_on_factors(graphs, Value("unknown", self.incumbent.value), provisional=True)
        if self.incumbent.target < math.inf:  # only now, since a stop may end these episodes
            self.keep_on_factors(graphs, self.rough_value(graphs(), self.budget), provisional=True)

    def keep_on_factors(
        self, graphs: Callable[[], Sequence[Graph]], value: Value, provisional: bool = False
    ) -> None:
        """Make this the result. An estimate is provisional if its episodes helped to choose it."""
        self.incumbent.keep(
            contenders.on_factors(self.transform, self.horizon, graphs, value, provisional)
        )

    def conclude(self, final: Incumbent) -> None:
        """Once the planner has ended, give a provisional result a value from fresh episodes.

        Only Ctrl-C stops those, since there is no value without them. The user's start stays,
        unless it is surely beaten.
        """

        def fresh_value(graphs: Sequence[Graph]) -> Value:
            play = partial(rough_returns, self._factored, graphs, self.horizon, self.rng)
            return Value.of_returns(interruptible(play))

        if (best := final.best) and best.provisional:
            graphs: Sequence[Graph] = self.transform.translated(best.make_graphs())
            if self.start and not fresh_value(graphs).beats(fresh_value(self.start)):
                graphs = self.start
            final.keep(Contender(partial(self.transform.restored, graphs), fresh_value(graphs)))

    @property
    def _factored(self) -> FactoredModel:
        assert isinstance(self.model, FactoredModel)
        return self.model

    def _choose_tables(self) -> None:
        self.tables, margin = self._condensed, margin_for(self.horizon)
        if self.horizon == math.inf:
            # A row's probabilities add up to 1 only within rounding, which acts as a discount too.
            if self.tables.discount < 1:  # without one, total_reward.py allows for that
                margin += ROUNDING / (1 - self.tables.discount)
            if self._unmerged.mean_outcomes <= FEW_OUTCOMES:
                self.tables = self._unmerged
        self.reserve(self.tables.reward.nbytes, "the rewards for bounds", keep=True)
        rewards = raised_tables(self._unmerged, margin).reward
        self.raised, self.incumbent.margin = self._condensed._replace(reward=rewards), margin

    def _unrolled(self, graphs: Sequence[Graph], what: str) -> Layers:
        room = max(widest(graph, self.horizon) for graph in graphs)
        self.reserve(POLICY_COPIES * graph_bytes(self.tables, self.horizon, room), what)
        return layers_of(self.tables, graphs, self.horizon)

    def _offer_in(
        self, tables: Tables, policy: Layers, entries: int = 0, **details: Any
    ) -> ForwardPass:
        forward = follow(tables, policy, self.budget.meter, entries)
        if forward.value > self.incumbent.value:
            self.incumbent.details |= details
            tidy = tidied(tables, policy, forward.visited)
            self.incumbent.keep(self._layers(tables, tidy, forward.value))
        self.check()
        return forward

    def _layers(self, tables: Tables, policy: Layers, value: float) -> Contender:
        return contenders.of_layers(self.transform, tables, self.raised.reward, policy, value)

    def _controllers(self, tables: Tables, graphs: Sequence[Graph], budget: Budget) -> Contender:
        transform, raised = self.transform, self.raised.reward
        if len(graphs) > 1 or tables.discount == 1:
            return contenders.of_controllers(transform, tables, raised, graphs, budget)
        with contextlib.suppress(OutOfRoom):
            few = tables._replace(most_entries=min(tables.most_entries, SMALL_CHAIN))
            return contenders.of_controllers(transform, few, raised, graphs, budget)
        pomdp = self.pomdp if tables is self.tables else pomdp_of(tables, budget)
        controller, _ = controller_from(pomdp, graphs[0], math.inf, budget)
        values = NodeValues(pomdp, controller, math.inf)
        return contenders.of_one_agent(transform, tables, raised, graphs[0], values, budget)
