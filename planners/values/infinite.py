"""The exact value of graphs at an infinite horizon.

An *extended state* is a state with each agent's node. Over those that the team can reach, the
values solve V = R + discount P V, and the discounted visits solve d = start + discount d P. If a
solver leaves the residual e in the first, the value is off by exactly d e, so the two together
bound its error.

With a discount of 1, the chain stops on arrival in a closed class, which it would never leave. That
is right if nothing is paid there. Otherwise the total is not finite.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Flags, Floats, owners
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import DISCOUNT_GAP
from decpomdp.envs.models.model import Model
from decpomdp.planners.budget import OutOfRoom, Stopped
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.kernels.evaluation.extended_states import add_squared_td_errors
from decpomdp.planners.kernels.evaluation.returns import add_edge_chances
from decpomdp.planners.kernels.types import Meter, Tables
from decpomdp.planners.values.exact import with_ending
from decpomdp.planners.values.processes import expansion_of
from decpomdp.policies.graph import Graph

# Iteration is quick where the chain mixes well. Elsewhere it is sparse, and factoring is quick.
FACTORED_AT_ONCE = 300  # up to so many extended states, the matrix is factored at once
MOST_FACTORED = 200_000  # up to so many, it is factored if iteration fails
MOST_ITERATIONS = 300  # in one round, which corrects the last by its residual
ROUND_TOLERANCE = 1e-9  # the share of its residual at which a round ends
ROUNDS = 3
LAST_RESORT_ROUNDS = 30  # where the matrix is too large to factor
VISITS_TOLERANCE = 1e-6  # for the residual of the visits: small enough to draw them
LEAST_ROUNDING = 1e-20  # of the largest value; iteration gets no small one more exact than that
CALL_WORK = 2e6
ENTRY_WORK = 200

Solver = Callable[[Floats, bool], Floats]  # from the right side, and whether to transpose


class NoFiniteTotal(DecPomdpError):
    """Without a discount, a policy is paid for ever, or for so long that rounding decides."""

    state: int | None = None  # in the tables: one in which it is paid again and again


def steps_until(discount: float, weight: float) -> int:
    """Count the steps after which a reward has at most this weight."""
    return max(math.ceil(math.log(weight) / math.log(discount)), 1) if discount else 1


class Chain:
    """A team's Markov chain, solved for values and visits.

    Raises OutOfRoom, Stopped and NoFiniteTotal.
    """

    def __init__(self, tables: Tables, graphs: Sequence[Graph], meter: Meter) -> None:
        from scipy.sparse import csr_array, eye_array  # SciPy is slow to load

        self.tables, self.meter = tables, meter
        self.expansion = expansion_of(tables, graphs, meter)
        first, arrival, _, probability, reward, start, _ = self.expansion.process
        meter.spent[0] += CALL_WORK + ENTRY_WORK * len(arrival)
        self.start = np.pad(start, (0, len(reward) - len(start)))
        self.moves: Any = csr_array((probability, arrival, first), shape=(len(reward), len(reward)))
        self._identity = eye_array(len(reward), format="csr")
        if tables.discount == 1:
            self._stop_in_closed_classes()
        self.values, self.visits = self._solved(reward[:, 0], tables.discount)
        self.value = float(self.start @ self.values) + 0.0

    def value_with(self, reward: Floats) -> float:
        """Estimate a deterministic team's value under other rewards [joint action, state]."""
        state, nodes, _ = self.expansion.extended_states
        actions = np.take_along_axis(self.expansion.graphs.choices.action, nodes.T, axis=1)
        joint = np.ravel_multi_index(tuple(actions), self.tables.actions.tolist())
        return float(np.abs(self.visits) @ reward[joint, state])

    def deviation(self) -> float:
        """Return the standard deviation of the return.

        The variance is the value of the squared TD errors, with the discount squared.
        """
        variances, _ = self._solved(self._squared_td_errors(self.values), self.tables.discount**2)
        variances += (self.values - self.value) ** 2  # the draw of the start adds to it too
        return math.sqrt(max(float(self.start @ variances), 0))

    def edge_shares(self) -> Floats:
        """Return each edge's share of the discounted steps, as [agent, choice, observation].

        The share is above 0 for every edge that can be taken.
        """
        least = np.finfo(float).tiny ** 0.25
        mass = np.maximum((1 - self.tables.discount) * self.visits, least)
        shares = np.zeros(self.expansion.graphs.choices.next_node.shape)
        extended_states = self.expansion.extended_states._replace(mass=mass)
        add_edge_chances(self.tables, self.expansion.graphs, extended_states, shares)
        return shares

    def _squared_td_errors(self, values: Floats) -> Floats:
        _, graphs, tally = self.expansion
        squares, choices = np.zeros(len(values)), np.zeros_like(self.tables.actions)
        add_squared_td_errors(self.tables, graphs, tally, values, choices, squares)
        return squares

    def _stop_in_closed_classes(self) -> None:
        """Drop the moves within closed classes, and bound the expected steps until the stop."""
        zeros = np.zeros(len(self.start))
        closed = closed_states(self.moves, zeros > 0)
        # Rewards that cancel on average count too, since their sum has no limit.
        paid = self._squared_td_errors(zeros) + np.abs(self.expansion.process.reward[:, 0])
        if paid[closed].any():
            error = NoFiniteTotal("this policy may never get to where nothing is paid any more")
            error.state = int(self.expansion.extended_states.state[(paid * closed).argmax()])
            raise error
        self.moves = self.moves.multiply(~closed[:, None]).tocsr()
        self.moves.eliminate_zeros()
        try:
            steps = totals_along(self.moves, zeros + 1, zeros, self.meter)
        except OutOfRoom:
            if len(zeros) > MOST_FACTORED:
                raise
            steps = zeros + np.inf  # factoring fails only on a matrix that is all but singular
        self._most_steps = 2 * float(np.abs(steps).max())  # the residual is far below a half
        if self._most_steps > 2 / DISCOUNT_GAP:
            raise NoFiniteTotal(
                f"this policy can take over {1 / DISCOUNT_GAP:g} steps on average to end, so the "
                "rounding of the probabilities would decide its total"
            )

    def _solved(self, reward: Floats, discount: float) -> tuple[Floats, Floats]:
        """Solve for the values and the visits.

        A value that is almost 0 beside those of other extended states cannot be shown right to its
        own digits, and is then right to theirs.
        """
        matrix, size = self._identity - self.moves * discount, len(reward)
        attempts = [(_iterating, ROUNDS if size <= MOST_FACTORED else LAST_RESORT_ROUNDS)]
        attempts = attempts * (size > FACTORED_AT_ONCE) + [(_factoring, ROUNDS)] * (
            size <= MOST_FACTORED
        )
        steps = 1 / (1 - discount) if discount < 1 else self._most_steps
        for method, rounds in attempts:
            solve, values, visits = method(matrix, self.meter), np.zeros(size), np.zeros(size)
            residual, misplaced = reward, self.start
            for _ in range(rounds):
                values, visits = values + solve(residual, False), visits + solve(misplaced, True)
                residual, misplaced = reward - matrix @ values, self.start - visits @ matrix
                unseen = np.abs(misplaced).sum() * steps * np.abs(residual).max()
                error = np.abs(visits) @ np.abs(residual) + unseen
                settled = np.abs(misplaced).sum() <= VISITS_TOLERANCE
                if settled and error <= ROUNDING * np.abs(visits) @ (abs(reward) + abs(values)):
                    return values, visits
        if settled and error <= ROUNDING * min(np.abs(values).max(), 1):
            return values, visits
        raise OutOfRoom("the equations for a controller's value cannot be solved to rounding")


def closed_states(moves: Any, ends: Flags) -> Flags:
    """Flag the states of a chain's closed classes. It may end in the states flagged in `ends`."""
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(moves, connection="strong")
    source = component[owners(moves.indptr)]
    left = np.append(source[source != component[moves.indices]], component[ends])
    return np.asarray(np.bincount(left, minlength=count)[component] == 0)


def row_rounding(moves: Any) -> Floats:
    """Return the share by which a sum over each row of a sparse matrix may be off."""
    return np.asarray(ROUNDING + np.finfo(float).eps * np.diff(moves.indptr))


def rounding_of(moves: Any, reward: Floats, values: Floats, before: Floats) -> Floats:
    """Bound the rounding in reward + moves @ values - before, with that of the probabilities."""
    sizes = np.abs(reward) + moves @ np.abs(values) + np.abs(before)
    return np.asarray(row_rounding(moves) * sizes + LEAST_ROUNDING * np.abs(values).max())


def totals_along(moves: Any, reward: Floats, guess: Floats, meter: Meter) -> Floats:
    """Solve V = reward + moves V for a chain that ends, each equation to half its rounding.

    Raises OutOfRoom and Stopped.
    """
    from scipy.sparse import eye_array

    size = len(reward)
    matrix = eye_array(size, format="csr") - moves
    attempts = [(_iterating, ROUNDS if size <= MOST_FACTORED else LAST_RESORT_ROUNDS)]
    attempts *= size > FACTORED_AT_ONCE
    for method, rounds in attempts + [(_factoring, ROUNDS)] * (size <= MOST_FACTORED):
        with contextlib.suppress(RuntimeError):  # the matrix is singular within rounding
            # The rounding of a guess would never be small beside values of 0.
            solve, values = method(matrix, meter), guess * (method is _iterating and reward.any())
            residual = reward + moves @ values - values
            for _ in range(rounds):
                meter.spent[0] += CALL_WORK + ENTRY_WORK * (moves.nnz + size)
                values = values + solve(residual, False)
                residual = reward + moves @ values - values
                if (np.abs(residual) <= rounding_of(moves, reward, values, values) / 2).all():
                    return values
    raise OutOfRoom("the equations for a total without a discount cannot be solved to rounding")


def edge_shares(
    model: Model, graphs: Sequence[Graph], discount: float, meter: Meter
) -> list[Floats]:
    """Do as exact.edge_chances, but return each edge's share of all discounted steps."""
    tables = with_ending(model.flatten())._replace(discount=discount)
    with_end = [*map(_with_end_node, graphs)]  # an agent stays there once the episode has ended
    shares = Chain(
        tables._replace(observations=tables.observations + 1), with_end, meter
    ).edge_shares()
    return [
        share[: len(graph.action), : graph.next_node.shape[1] + 1]
        for share, graph in zip(shares, graphs, strict=True)
    ]


def _with_end_node(graph: Graph) -> Graph:
    edges = np.pad(graph.next_node, (0, 1), constant_values=graph.nodes)
    first = np.append(graph.first, graph.first[-1] + 1)
    return Graph(
        first, np.append(graph.action, 0), np.append(graph.probability, 1), edges, graph.start
    )


def _iterating(matrix: Any, meter: Meter) -> Solver:
    from scipy.sparse.linalg import bicgstab

    def check(_: Floats) -> None:
        if meter.stop[0]:
            raise Stopped

    def solve(right: Floats, transposed: bool) -> Floats:
        # It breaks down on a sparse residual, and on a tiny one: so it starts off 0, and is scaled.
        scale = np.abs(right).max() or 1.0
        guess = np.cos(np.arange(len(right))) * right.any()
        with np.errstate(all="ignore"):
            found, _ = bicgstab(
                matrix.T if transposed else matrix, right / scale, guess,
                rtol=ROUND_TOLERANCE, maxiter=MOST_ITERATIONS, callback=check,
            )  # fmt: skip
        return np.asarray(scale * found if np.abs(found).max() < 1 / ROUNDING else 0 * right)

    return solve


def _factoring(matrix: Any, meter: Meter) -> Solver:
    """Solve by an LU factorisation. The diagonal dominates, so no rows need to be swapped."""
    from scipy.sparse.linalg import splu

    factors: Any = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda right, transposed: np.asarray(factors.solve(right, "T" if transposed else "N"))
