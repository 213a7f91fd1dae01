"""A controller for a Pomdp, and its values, without writing out its Markov chain.

Each node lies in one stage, and has a vector of values for the states of its region. The vectors
solve V = R + discount P V. One Gauss-Seidel sweep over the nodes solves that at a finite horizon.
At an infinite one, sweeps precondition a Krylov method.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets, owners, spans
from decpomdp.planners.equations import (
    LAST_RESORT_ROUNDS,
    ROUND_TOLERANCE,
    ROUNDS,
    iterating,
    values_and_visits,
)
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import leaf
from decpomdp.planners.kernels.types import NONE, Meter
from decpomdp.planners.pomdp.model import (
    Pomdp,
    add_branch_mass,
    add_branch_values,
    blank_arrivals,
    dense_work,
    mass_after,
    move_of,
    values_before,
)

KRYLOV_WORK = 5  # NumPy's part of a sweep, for each value
CALL_WORK = 2e5
EXACT_SHARE = 2e-11  # of a value: its error, at most, if it is called exact
ROUGH_SHARE = 1e-4  # of the largest reward: the error with which the size of a value is found
TOLERANCE_MARGIN = 3  # the solver measures residuals otherwise, and so aims so much lower
LEAST_TOLERANCE = 1e-10
VALUE_BYTES = 160  # of all arrays, while the equations are solved


@by_reference
class Controller(NamedTuple):
    """It starts in node 0. Sweeps are quickest if most edges lead to later nodes, and at a finite
    horizon all must."""

    region: Ints  # [node]
    action: Ints  # [node]
    first_value: Ints  # [node + 1] in an array that has a number for each state of each node
    first_edge: Ints  # [node + 1]
    edge: Ints  # the next node for each branch of a node's move, or NONE at the horizon


def controller_of(pomdp: Pomdp, region: Ints, action: Ints, edge: Ints) -> Controller:
    branches = np.diff(pomdp.first_branch)[region * len(pomdp.reward) + action]
    sizes = np.diff(pomdp.first_state)[region]
    return Controller(region, action, offsets(sizes), offsets(branches), edge)


def branches_of(pomdp: Pomdp, region: Ints, action: Ints) -> tuple[Ints, Ints]:
    """List the branches of some moves, in the order of a controller's edges, and whose each is."""
    move = region * len(pomdp.reward) + action
    counts = pomdp.first_branch[move + 1] - pomdp.first_branch[move]
    return spans(pomdp.first_branch[move], counts), owners(offsets(counts))


class NodeValues:
    """A controller's values, which are found only as exactly as they are asked for.

    An infinite horizon needs a discount below 1. The methods raise Stopped.
    """

    def __init__(
        self, pomdp: Pomdp, controller: Controller, horizon: float, guess: Floats | None = None
    ) -> None:
        self.pomdp, self.controller, self.layered = pomdp, controller, horizon < math.inf
        self.values = np.zeros(controller.first_value[-1]) if guess is None else guess
        self.error = math.inf  # no value is off by more

    @property
    def value(self) -> float:
        return float(self.pomdp.start @ self.values[: len(self.pomdp.start)]) + 0.0

    def refine(self, error: float, meter: Meter) -> None:
        """Bring the error down to this, or as far as rounding allows."""
        equations = Equations(self.pomdp, self.controller, meter)
        reward = equations.by_node(self.pomdp.reward)
        if self.layered and self.error:
            self.values, self.error = equations.swept(reward), 0.0
        for rounds_left in range(0 if self.layered else ROUNDS, 0, -1):
            residual = reward - equations @ self.values
            self.error = np.abs(residual).max() / (1 - self.pomdp.discount)
            if self.error <= error:
                return
            tolerance = max(error / self.error / TOLERANCE_MARGIN, LEAST_TOLERANCE)
            self.values = self.values + equations.solve(residual, False, tolerance)
            if rounds_left == 1:
                residual = reward - equations @ self.values
                self.error = np.abs(residual).max() / (1 - self.pomdp.discount)

    def exact(self, meter: Meter) -> float:
        """Return the value at the start, up to rounding. Raises OutOfRoom if that fails."""
        if self.error > abs(self.value) / 10:
            self.refine(ROUGH_SHARE * np.abs(self.pomdp.reward).max(), meter)
        self.refine(EXACT_SHARE / 2 * abs(self.value), meter)
        if self.error <= EXACT_SHARE * abs(self.value):
            return self.value
        # The value is small beside others, or the discount near 1. Its visits tell what counts.
        equations = Equations(self.pomdp, self.controller, meter)
        attempts, steps = [(equations.solve, LAST_RESORT_ROUNDS)], 1 / (1 - self.pomdp.discount)
        reward = equations.by_node(self.pomdp.reward)
        values, _ = values_and_visits(equations, attempts, reward, equations.start, steps)
        return float(equations.start @ values) + 0.0


class Equations:
    """The matrix I - discount P of a controller. It multiplies vectors from either side."""

    __array_ufunc__ = None  # so that NumPy leaves `vector @ self` to us

    def __init__(self, pomdp: Pomdp, controller: Controller, meter: Meter) -> None:
        self.pomdp, self.controller, self.meter = pomdp, controller, meter
        self.size = int(controller.first_value[-1])
        self.start = np.pad(pomdp.start, (0, self.size - len(pomdp.start)))
        self._zeros = np.zeros(self.size)
        self._by_arrival = np.zeros(np.diff(pomdp.first_arrival).max())

    def by_node(self, table: Floats) -> Floats:
        """Pick from table[action, state] the entry for each state of each node."""
        pomdp, controller = self.pomdp, self.controller
        rows = controller.action * len(pomdp.region) + pomdp.first_state[controller.region]
        return table.ravel()[spans(rows, np.diff(controller.first_value))]

    def __matmul__(self, values: Floats) -> Floats:
        return values - self._backward(values, self._zeros, np.empty(self.size))

    def __rmatmul__(self, visits: Floats) -> Floats:
        return visits - self._forward(visits, np.zeros(self.size))

    def swept(self, reward: Floats) -> Floats:
        """The values after one sweep from zero. They are exact if all edges lead to later nodes."""
        values = np.zeros(self.size)
        return self._backward(values, reward, values)

    def solve(self, right: Floats, transposed: bool, tolerance: float = ROUND_TOLERANCE) -> Floats:
        """Solve the equations nearly.

        Let L hold the edges to later nodes, and U the others. The Krylov method gets the matrix
        I - (I - L)^-1 U, whose product with a vector is just one sweep.
        """
        krylov = iterating(self._product, self.meter, tolerance)
        return (
            self._settled(krylov(right, True)) if transposed else krylov(self.swept(right), False)
        )

    def _product(self, vector: Floats, transposed: bool) -> Floats:
        swept = vector.copy()
        if transposed:
            return vector - self._forward(swept, np.zeros(self.size), settle=True)
        return vector - self._backward(swept, self._zeros, swept)

    def _settled(self, visits: Floats) -> Floats:
        """Add to the visits all that follow from them along edges to later nodes."""
        self._forward(visits, np.zeros(self.size), settle=True)
        return visits

    def _backward(self, values: Floats, reward: Floats, result: Floats) -> Floats:
        self.meter.spent[0] += CALL_WORK + KRYLOV_WORK * self.size
        _backward(self.pomdp, self.controller, values, reward, result, self._by_arrival, self.meter)
        return result

    def _forward(self, visits: Floats, result: Floats, settle: bool = False) -> Floats:
        self.meter.spent[0] += CALL_WORK + KRYLOV_WORK * self.size
        _forward(self.pomdp, self.controller, visits, result, settle, self._by_arrival, self.meter)
        return result


@leaf
def _backward(
    pomdp: Pomdp,
    controller: Controller,
    values: Floats,
    reward: Floats,
    result: Floats,
    by_arrival: Floats,
    meter: Meter,
) -> None:
    """Write reward + discount P values, from the last node to the first. It may be in place."""
    first = controller.first_value
    for node in range(len(controller.action) - 1, -1, -1):
        region, action = controller.region[node], controller.action[node]
        move = move_of(pomdp, region, action)
        blank_arrivals(pomdp, move, by_arrival)
        edges = controller.edge[controller.first_edge[node] : controller.first_edge[node + 1]]
        for index, target in enumerate(edges):
            if target != NONE:
                branch = pomdp.first_branch[move] + index
                add_branch_values(pomdp, branch, values[first[target] :], by_arrival)
        vector = result[first[node] : first[node + 1]]
        values_before(pomdp, region, action, by_arrival, reward[first[node] :], vector)
        meter.spent[0] += dense_work(pomdp, region, action)


@leaf
def _forward(
    pomdp: Pomdp,
    controller: Controller,
    visits: Floats,
    result: Floats,
    settle: bool,
    by_arrival: Floats,
    meter: Meter,
) -> None:
    """Add discount visits P to the result. With `settle`, add what goes to later nodes to their
    visits instead, so that it moves on within this sweep."""
    first = controller.first_value
    for node in range(len(controller.action)):
        region, action = controller.region[node], controller.action[node]
        mass_after(pomdp, region, action, visits[first[node] : first[node + 1]], by_arrival)
        edges = controller.edge[controller.first_edge[node] : controller.first_edge[node + 1]]
        for index, target in enumerate(edges):
            if target != NONE:
                branch = pomdp.first_branch[move_of(pomdp, region, action)] + index
                mass = visits if settle and target > node else result
                add_branch_mass(pomdp, branch, by_arrival, mass[first[target] :])
        meter.spent[0] += dense_work(pomdp, region, action)
