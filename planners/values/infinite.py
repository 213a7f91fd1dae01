"""The exact value of graphs at an infinite horizon.

An *extended state* is a state with each agent's node. Those that the team can reach form a Markov
chain, whose values and discounted visits solve linear equations (equations.py).

With a discount of 1, the chain stops on arrival in a closed class, which it would never leave. That
is right if nothing is paid there. Otherwise the total is not finite.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Flags, Floats, owners
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import DISCOUNT_GAP
from decpomdp.envs.models.model import Model
from decpomdp.planners.budget import OutOfRoom
from decpomdp.planners.equations import (
    FACTORED_AT_ONCE,
    MOST_FACTORED,
    attempts_for,
    values_and_visits,
)
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.kernels.evaluation.extended_states import add_squared_td_errors
from decpomdp.planners.kernels.evaluation.returns import add_edge_chances
from decpomdp.planners.kernels.types import Meter, Tables
from decpomdp.planners.values.exact import with_ending
from decpomdp.planners.values.processes import expansion_of
from decpomdp.policies.graph import Graph

LEAST_ROUNDING = 1e-20  # of the largest value; iteration gets no small one more exact than that
CALL_WORK = 2e6
ENTRY_WORK = 200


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
        matrix = self._identity - self.moves * discount
        steps = 1 / (1 - discount) if discount < 1 else self._most_steps
        return values_and_visits(
            matrix, attempts_for(matrix, self.meter), reward, self.start, steps
        )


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
    with contextlib.suppress(RuntimeError):  # the matrix is singular within rounding
        for index, (solve, rounds) in enumerate(attempts_for(matrix, meter)):
            # Only iteration gains by a guess, whose rounding is never small beside values of 0.
            values = guess * (not index and size > FACTORED_AT_ONCE and reward.any())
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
