"""Solving the linear equations of a Markov chain, with a bound on the error.

The values solve V = R + P V, and the visits solve d = start + d P, where P holds the discount. If a
solver leaves the residual e in the first, the value is off by exactly d e, so the two together
bound its error.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.budget import OutOfRoom, Stopped
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.kernels.types import Meter

# Iteration is quick where the chain mixes well. Elsewhere it is sparse, and factoring is quick.
FACTORED_AT_ONCE = 300  # up to so many states, the matrix is factored at once
MOST_FACTORED = 200_000  # up to so many, it is factored if iteration fails
MOST_ITERATIONS = 300  # in one round, which corrects the last by its residual
ROUND_TOLERANCE = 1e-9  # the share of its residual at which a round ends
ROUNDS = 3
LAST_RESORT_ROUNDS = 30  # where the matrix is too large to factor
VISITS_TOLERANCE = 1e-6  # for the residual of the visits: small enough to draw them

# From a vector, and whether to transpose the matrix: the solution for it, or the product with it.
Operator = Callable[[Floats, bool], Floats]
Attempt = tuple[Operator, int]  # a solver, and its most rounds


def values_and_visits(
    matrix: Any, attempts: Iterable[Attempt], reward: Floats, start: Floats, most_steps: float
) -> tuple[Floats, Floats]:
    """Solve both equations for the matrix I - P. No state has more than `most_steps` to come.

    A value that is almost 0 beside those of other states cannot be shown right to its own digits,
    and is then right to theirs. Raises OutOfRoom.
    """
    for solve, rounds in attempts:
        values, visits = np.zeros(len(reward)), np.zeros(len(reward))
        residual, misplaced = reward, start
        for _ in range(rounds):
            values, visits = values + solve(residual, False), visits + solve(misplaced, True)
            residual, misplaced = reward - matrix @ values, start - visits @ matrix
            unseen = np.abs(misplaced).sum() * most_steps * np.abs(residual).max()
            error = np.abs(visits) @ np.abs(residual) + unseen
            settled = np.abs(misplaced).sum() <= VISITS_TOLERANCE
            if settled and error <= ROUNDING * np.abs(visits) @ (abs(reward) + abs(values)):
                return values, visits
    if settled and error <= ROUNDING * min(np.abs(values).max(), 1):
        return values, visits
    raise OutOfRoom("the equations for a controller's value cannot be solved to rounding")


def attempts_for(matrix: Any, meter: Meter) -> Iterator[Attempt]:
    """Yield the solvers to try on a sparse matrix, in that order."""

    def product(vector: Floats, transposed: bool) -> Floats:
        return np.asarray(vector @ matrix if transposed else matrix @ vector)

    size = matrix.shape[0]
    if size > FACTORED_AT_ONCE:
        yield iterating(product, meter), ROUNDS if size <= MOST_FACTORED else LAST_RESORT_ROUNDS
    if size <= MOST_FACTORED:
        yield _factoring(matrix), ROUNDS


def iterating(product: Operator, meter: Meter, tolerance: float = ROUND_TOLERANCE) -> Operator:
    """Solve by a Krylov method, which raises Stopped."""
    from scipy.sparse.linalg import LinearOperator, bicgstab  # SciPy is slow to load

    def check(_: Floats) -> None:
        if meter.stop[0]:
            raise Stopped

    def solve(right: Floats, transposed: bool) -> Floats:
        # It breaks down on a sparse residual, and on a tiny one: so it starts off 0, and is scaled.
        scale, size = np.abs(right).max() or 1.0, len(right)
        guess = np.cos(np.arange(size)) * right.any()
        matrix: Any = LinearOperator((size, size), lambda x: product(x, transposed), dtype=float)
        with np.errstate(all="ignore"):
            found, _ = bicgstab(
                matrix, right / scale, guess,
                rtol=tolerance, maxiter=MOST_ITERATIONS, callback=check,
            )  # fmt: skip
        return np.asarray(scale * found if np.abs(found).max() < 1 / ROUNDING else 0 * right)

    return solve


def _factoring(matrix: Any) -> Operator:
    """Solve by an LU factorisation. The diagonal dominates, so no rows need to be swapped."""
    from scipy.sparse.linalg import splu

    factors: Any = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda right, transposed: np.asarray(factors.solve(right, "T" if transposed else "N"))
