"""The best policy and the best upper bound so far, and the one rule for when they meet.

Bounds are computed from rewards that are raised a little (kernels/basics/rounding.py), so even the
tightest lies above the optimal value. What the raising adds to a policy's value is its *surplus*. A
policy is proven optimal once the bound exceeds its value by no more than a few times its surplus.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import LONGEST_SEARCH, margin_for
from decpomdp.planners.kernels.types import Layers
from decpomdp.planners.values.value import SURE_ERRORS, Value
from decpomdp.policies.graph import Graph

SLACK = 3  # a proof's gap may be so many times the surplus
# Where a policy's rewards cancel, its surplus is large beside its value. It counts as if the
# rewards were at most so many times the value, so the gap of a proof is always tiny.
CANCELLING = 1e3
# A discount near 1 needs a larger margin than this. The gap of a proof does not grow with that.
PROOF_MARGIN = margin_for(LONGEST_SEARCH)
NEAR = 1e-4  # without max_nodes, the share of the value to give up for fewer nodes


@dataclass(eq=False)
class Contender:
    """A policy that may become the result. Its costly parts are made only when they are needed."""

    make_graphs: Callable[[], tuple[Graph, ...]]  # for the user's model
    value: Value
    find_surplus: Callable[[], float] = lambda: 0.0
    nodes: int = 0  # of its largest controller, or 0 where size does not matter
    layers: Layers | None = None  # at a finite horizon on a table, the policy as planners edit it
    provisional: bool = False  # its value is a guess, or from episodes that helped to choose it

    @cached_property
    def surplus(self) -> float:
        return self.find_surplus()


@dataclass(eq=False)
class Incumbent:
    """The best policy of each size, and the least upper bound.

    It stops the budget when the target is reached or the gap is closed. Size matters only for
    controllers with cycles. Otherwise the frontier holds a single policy.
    """

    budget: Budget
    target: float = math.inf
    upper_bound: float = math.inf
    margin: float = 0.0  # the share by which bounds raise the rewards
    max_nodes: float = math.inf
    seeks_small: bool = True  # whether the planner looks for the best controller of each size
    start_value: float = -math.inf  # the result must not give up any of this for a smaller size
    frontier: tuple[Contender, ...] = ()  # each is larger and better than the one before
    history: tuple[tuple[float, float], ...] = ()  # (seconds, value) at each improvement
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def value(self) -> float:
        """The highest so far."""
        return self.frontier[-1].value.mean if self.frontier else -math.inf

    @property
    def best(self) -> Contender | None:
        """The policy to return: the smallest that earns about as much as any."""
        enough = self.value
        if self.max_nodes == math.inf and not self._reaches_target(self.value):
            enough = min(max(self.value - NEAR * abs(self.value), self.start_value), self.value)
        good = (contender for contender in self.frontier if contender.value.mean >= enough)
        return next(good, None)

    @property
    def proven(self) -> bool:
        """Whether the policy that earns most is proven optimal."""
        return bool(self.frontier) and self.proves(self.frontier[-1])

    def proves(self, contender: Contender) -> bool:
        if contender.value.kind != "exact":
            return False
        mean = contender.value.mean
        if self.upper_bound > self._proof_at(mean, math.inf):  # we are spared finding the surplus
            return False
        if self.upper_bound <= self._proof_at(mean, 0.0):
            return True
        return self.upper_bound <= self._proof_at(mean, contender.surplus)

    def proving_bound(self) -> float:
        """The highest bound that proves the policy that earns most."""
        return self._proof_at(self.value, self.frontier[-1].surplus) if self.frontier else -math.inf

    def wants(self, nodes: int, value: float) -> bool:
        """Whether controllers of this size and value are worth keeping, by more than rounding."""
        better = all(self._beats(value, rival) for rival in self.frontier if rival.nodes <= nodes)
        return better and nodes <= self.max_nodes

    def keep(self, new: Contender) -> None:
        """Put a policy in the place of all that are as large and no better."""
        smaller = [old for old in self.frontier if old.nodes < new.nodes]
        larger = [old for old in self.frontier if old.nodes > new.nodes]
        better = [old for old in larger if self._beats(old.value.mean, new)]
        self.frontier = (*smaller, new, *better)[0 if self.seeks_small else -1 :]
        self._extend_history()
        least = new.value.mean - SURE_ERRORS * new.value.error
        if new.value.kind != "unknown" and self._reaches_target(least):
            self.budget.halt("target")
        self._check_gap()

    def tighten(self, bound: float) -> None:
        """Take note of an upper bound."""
        self.upper_bound = min(self.upper_bound, bound)
        self._check_gap()

    def _beats(self, value: float, rival: Contender) -> bool:
        """Whether a value exceeds the rival's by its surplus, which is found only if need be."""
        gain = value - rival.value.mean
        return gain > 0 and (gain > self._most_surplus(value) or gain > rival.surplus)

    def _check_gap(self) -> None:
        """Stop the search if the gap is closed, and refuse a bound that is below a value."""
        if not self.frontier or (top := self.frontier[-1]).value.kind != "exact":
            return
        if self.upper_bound < top.value.mean - SLACK * self._most_surplus(top.value.mean):
            raise DecPomdpError(
                f"the planner gave {self.upper_bound:.10g} as an upper bound, but one of its "
                f"policies earns {top.value.mean:.10g}"
            )
        if not top.nodes and self.proves(top):  # controllers may yet become smaller
            self.budget.halt("optimal")

    def settle(self, winner: Contender, bound: float | None = None) -> None:
        """Take note that no policy earns more raised rewards than `winner`, which was offered.

        A search that has its own figure for those gives it as the bound.
        """
        surplus = max(winner.surplus, self.margin * abs(winner.value.mean))
        top = self.frontier[-1]
        top.surplus = max(surplus, top.surplus)  # it is as good as the winner, so is proven too
        self.tighten(winner.value.mean + surplus if bound is None else bound)

    def _proof_at(self, value: float, surplus: float) -> float:
        """The highest bound that proves a policy with this value and surplus."""
        surplus = min(max(surplus, self.margin * abs(value)), self._most_surplus(value))
        return value + SLACK * surplus * PROOF_MARGIN / max(self.margin, PROOF_MARGIN)

    def _most_surplus(self, value: float) -> float:
        return CANCELLING * self.margin * max(abs(value), 1.0)

    def _reaches_target(self, value: float) -> bool:
        return value + self.margin * abs(value) >= self.target

    def _extend_history(self) -> None:
        """Earlier estimates that were higher were luck, so the present value takes their place."""
        if self.value > -math.inf:
            lower = [point for point in self.history if point[1] < self.value]
            replaced = self.history[len(lower) :]
            seconds = replaced[0][0] if replaced else self.budget.clock()
            self.history = (*lower, (seconds, self.value))
