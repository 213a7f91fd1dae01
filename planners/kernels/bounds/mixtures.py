"""Writing a belief as a mixture of belief points, so that their values bound its own.

The first points are the corners, one for each state. Any mixture gives a bound, and the lowest
comes from a packing program: take as much gain as fits under the belief, where a point's gain is
how far its value lies below that of its corners. The corners then take what is left. One pivot of
that program is the sawtooth bound (Hauskrecht, 2000).

Rounding (see rounding.py): in every state, the mixture is the belief up to a small share of that
state's own probability. What is left comes from a subtraction, but its error is a small share of
the probability that it was taken from, and it is only ever used as a part of that whole. So a
mixture changes each term of a value by a small share of itself, as merging close histories does.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import exhausted, largest, outcomes_of
from decpomdp.planners.kernels.basics.rounding import close
from decpomdp.planners.kernels.bounds.simplex import solve_packing
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Meter, Tables

SMALLEST_SHARE = (
    1e-100  # states with a smaller share of a belief go to the corners, so ratios stay finite
)
ROUNDING_RESIDUE = 1e-15  # a remainder below this share of a state's probability is dropped
MOST_TABLEAU_CELLS = 8000  # so that a packing program stays in the processor's cache
FEWEST_COLUMNS = 16  # that a packing program may have, however many rows it has
BISECTIONS = 12  # to find the gain above which points enter the program


class InnerPoints(NamedTuple):
    """The belief points other than the corners. The first two arrays have room for more points."""

    mass: Floats  # [state, point]
    support: Floats  # [point] the number of its states with positive mass
    gain: Floats  # [point] how far one unit of it lowers the bound of a mixture


@leaf
def number_observations(tables: Tables, belief: Floats, joint_action: int, case: Ints) -> int:
    """Number the joint observations that can follow belief[state]. Returns how many there are.

    case[joint observation] must be zeros, and gets the numbers, which begin at 1.
    """
    count = 0
    for state in range(len(belief)):
        if belief[state] > 0:
            for outcome in outcomes_of(tables, joint_action, state):
                if not case[tables.observation[outcome]]:
                    count += 1
                    case[tables.observation[outcome]] = count
    return count


@leaf
def predict(
    tables: Tables, belief: Floats, joint_action: int, case: Ints, following: Floats
) -> None:
    """Add P(s', o | belief, joint action) to following[case[o] - 1, s']."""
    for state in range(len(belief)):
        if belief[state] > 0:
            for outcome in outcomes_of(tables, joint_action, state):
                row, arrival = case[tables.observation[outcome]] - 1, tables.next_state[outcome]
                following[row, arrival] += belief[state] * tables.probability[outcome]


@kernel
def mixtures(beliefs: Floats, points: InnerPoints, meter: Meter) -> Floats:
    """Write each of beliefs[belief, state] as a mixture. Returns weights[belief, corner or point].

    Beliefs need not add up to 1. Once the meter is exhausted, the corners take everything.
    """
    (count, states), scratch = beliefs.shape, new_scratch()
    weights = floats(heap(), count, states + len(points.gain))
    for index in range(count):
        belief, free = beliefs[index], spare(scratch)
        support, fits = (
            _support(belief, free),
            floats(free, 0 if exhausted(meter) else len(points.gain)),
        )
        twin = _fit(belief, support, points, fits, floats(free, len(fits)))
        meter.spent[0] += (len(support) + BISECTIONS) * len(fits) + states
        if twin == NONE:
            chosen = _shortlist(points, fits, MOST_TABLEAU_CELLS // (len(support) + 1), free)
            amounts = _amounts(belief, support, points, chosen, fits, meter, free)
        else:
            chosen, amounts = ints(free, 1), floats(free, 1)
            chosen[0], amounts[0] = twin, fits[twin]
        _weigh(belief, points, chosen, amounts, weights[index])
    return weights


@kernel
def _support(belief: Floats, scratch: Scratch) -> Ints:
    """Return the states whose probability is large enough for a point to take a part of it."""
    support, count, least = (
        ints(scratch, len(belief)),
        0,
        SMALLEST_SHARE * max(largest(belief), SMALLEST_SHARE),
    )
    for state in range(len(belief)):
        if belief[state] > least:
            support[count], count = state, count + 1
    return support[:count]


@leaf
def _fit(belief: Floats, support: Ints, points: InnerPoints, fits: Floats, shared: Floats) -> int:
    """Write into fits[point] the largest multiple of each point that is nowhere above the belief.

    `fits` and shared[point] must be zeros. Returns a point that is proportional to the belief, or
    NONE.
    """
    for state in support:
        mass, scale = points.mass[state], 1 / belief[state]
        for point in range(len(fits)):
            fits[point] = max(fits[point], mass[point] * scale)
            shared[point] += 1.0 if mass[point] > 0 else 0.0
    for point in range(len(fits)):
        fits[point] = 1 / fits[point] if shared[point] == points.support[point] else 0.0
    for point in range(len(fits)):
        if shared[point] == len(support) and _equals(belief, support, points, point, fits[point]):
            return point
    return NONE


@leaf
def _equals(belief: Floats, support: Ints, points: InnerPoints, point: int, amount: float) -> bool:
    """Return whether the belief is `amount` times a point on its support, up to rounding."""
    for state in support:
        if not close(belief[state], amount * points.mass[state, point]):
            return False
    return amount > 0


@kernel
def _shortlist(points: InnerPoints, fits: Floats, most: int, scratch: Scratch) -> Ints:
    """Return at most about so many of the points that would gain most if each were taken alone."""
    most, gains = max(most, FEWEST_COLUMNS), floats(scratch, len(fits) + 1)
    for point in range(len(fits)):
        gains[point] = fits[point] * points.gain[point]
    cut_off, chosen, count = _cut_off(gains, most), ints(scratch, most), 0
    for point in range(len(fits) - 1, -1, -1):
        if gains[point] > cut_off and count < most:
            chosen[count], count = point, count + 1
    return chosen[:count]


@leaf
def _cut_off(gains: Floats, most: int) -> float:
    """Return a level that about so many gains exceed, and at least one; or 0 if there are fewer."""
    low, high = 0.0, largest(gains)
    for _ in range(BISECTIONS):
        middle, above = (low + high) / 2, 0
        for index in range(len(gains)):
            above += gains[index] > middle
        low, high = (middle, high) if above >= most else (low, middle)
    return high if low > 0 and high < largest(gains) else low


@kernel
def _amounts(
    belief: Floats,
    support: Ints,
    points: InnerPoints,
    chosen: Ints,
    fits: Floats,
    meter: Meter,
    scratch: Scratch,
) -> Floats:
    """Solve the packing program, and return how much of each chosen point to take.

    The program's variables are shares of fits[point], so that each column's largest entry is 1.
    """
    if not len(chosen):
        return floats(scratch, 0)
    tableau = floats(scratch, len(support) + 1, len(chosen) + 1)
    for row, state in enumerate(support):
        mass, scale = points.mass[state], 1 / belief[state]
        for column, point in enumerate(chosen):
            tableau[row, column] = mass[point] * fits[point] * scale
    for column, point in enumerate(chosen):
        tableau[-1, column] = fits[point] * points.gain[point]
    amounts = solve_packing(tableau, meter, scratch)
    for column, point in enumerate(chosen):
        amounts[column] *= fits[point]
    return amounts


@leaf
def _weigh(
    belief: Floats, points: InnerPoints, chosen: Ints, amounts: Floats, weights: Floats
) -> None:
    """Fill in the weights: scale the amounts down until they do fit, and give corners the rest."""
    states, scale = len(belief), 1.0
    for column, point in enumerate(chosen):
        for state in range(states if amounts[column] > 0 else 0):
            weights[state] += amounts[column] * points.mass[state, point]
    for state in range(states):
        if weights[state] > belief[state]:
            scale = min(scale, belief[state] / weights[state])
    for column, point in enumerate(chosen):
        weights[states + point] = scale * amounts[column]
    for state in range(states):
        left = belief[state] - scale * weights[state]
        weights[state] = left if left > ROUNDING_RESIDUE * belief[state] else 0.0
