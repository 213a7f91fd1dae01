"""The best controllers of each size so far, the best bound, and which of them to return."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from decpomdp.planners.budget import Budget
from decpomdp.planners.incumbent import CANCELLING, SLACK
from decpomdp.planners.kernels.rounding import LONGEST_SEARCH, margin_for
from decpomdp.policies.graph import Graph

NEAR = 1e-4  # without a limit on the size, a smaller team is worth this share of the value
# A discount near 1 raises bounds by more than this, but widens no proof.
PROOF_MARGIN = margin_for(LONGEST_SEARCH)


class Entry(NamedTuple):
    graphs: tuple[Graph, ...]  # for the user's model
    value: float  # exact
    surplus: float  # what raised rewards add to that

    @property
    def size(self) -> int:
        return max(graph.nodes for graph in self.graphs)


@dataclass(eq=False)
class Frontier:
    """What the Incumbent is for a finite horizon. It stops the budget at the target."""

    budget: Budget
    target: float = math.inf
    upper_bound: float = math.inf
    margin: float = 0.0  # by which rewards are raised
    max_nodes: float = math.inf
    least: float = -math.inf  # that the result must earn: the value of the user's start
    entries: tuple[Entry, ...] = ()  # each is larger and better than the one before
    history: list[tuple[float, float]] = field(default_factory=list)  # (seconds, value)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def best(self) -> Entry | None:
        """The one to return."""
        if not self.entries:
            return None
        value = self.entries[-1].value
        enough = max(value - NEAR * abs(value), self.least) if self.max_nodes == math.inf else value
        enough = value if self._reaches_target(value) else enough
        return next(entry for entry in self.entries if entry.value >= min(enough, value))

    @property
    def value(self) -> float:
        return self.entries[-1].value if self.entries else -math.inf

    @property
    def proven(self) -> bool:
        return self.upper_bound <= self.floor()

    def floor(self, entry: Entry | None = None) -> float:
        """The highest bound that proves the entry optimal; by default the one that earns most."""
        if not self.entries:
            return -math.inf
        _, value, surplus = entry or self.entries[-1]
        surplus = min(surplus, CANCELLING * self.margin * max(abs(value), 1.0))
        return value + SLACK * surplus * PROOF_MARGIN / max(self.margin, PROOF_MARGIN)

    def wants(self, size: int, value: float) -> bool:
        """Whether a team of this size and value would be kept. A gain by rounding is none."""
        rivals = [entry.value + entry.surplus for entry in self.entries if entry.size <= size]
        return size <= self.max_nodes and value > max(rivals, default=-math.inf)

    def wanted_size(self) -> int:
        """The size at which a better team would most likely change the result."""
        best = self.best
        return int(min(self.max_nodes, 2 * best.size if best else 2))

    def keep(self, entry: Entry) -> None:
        if not self.wants(entry.size, entry.value):
            return
        if entry.value > self.value:
            self.history.append((self.budget.clock(), entry.value))
        smaller = [own for own in self.entries if own.size < entry.size]
        better = [own for own in self.entries if own.value > entry.value + entry.surplus]
        self.entries = (*smaller, entry, *better)
        if self._reaches_target(entry.value):
            self.budget.halt("target")

    def tighten(self, bound: float) -> None:
        self.upper_bound = min(self.upper_bound, bound)

    def _reaches_target(self, value: float) -> bool:
        return value + self.margin * abs(value) >= self.target
