"""Writing a belief as a mixture of belief points, so that their values bound its own.

The first points are the corners, one for each state. Any mixture gives a bound, and the lowest
comes from a packing program: take as much gain as fits under the belief, where a point's gain is
how far it lies below its corners. The corners then take what is left. One pivot of that program is
the sawtooth bound (Hauskrecht, 2000).

Rounding (see rounding.py): in every state, the mixture is the belief up to a small share of that
state's own probability. What is left comes from a subtraction, but its error is a small share of
the probability that it was taken from, and it is only ever used as a part of that whole. So a
mixture changes each term of a value by a small share of itself, as merging close histories does.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import exhausted, largest, outcomes_of
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.rounding import close
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.simplex import pack
from decpomdp.planners.kernels.types import NONE, Meter, Tables

TINY = 1e-100  # states with a smaller share of a belief go to the corners, so ratios stay finite
DUST = 1e-15  # a smaller share of a state's probability is only left over from rounding
TABLEAU_CELLS = 8000  # of a packing program, which then stays in the processor's cache
FEWEST_COLUMNS, HALVINGS = 16, 12  # of a program; and of the range in which we seek its cut-off


class Points(NamedTuple):
    """The belief points other than the corners. The first two arrays have room for more."""

    mass: Floats  # [state, point]
    support: Floats  # [point] how many states it has
    gain: Floats  # [point] what a mixture gains by a unit of it


@leaf
def number_observations(tables: Tables, belief: Floats, joint_action: int, case: Ints) -> int:
    """Number the joint observations that can follow, from 1. Returns how many there are."""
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
    """Add up the chance of each numbered observation and next state."""
    for state in range(len(belief)):
        if belief[state] > 0:
            for outcome in outcomes_of(tables, joint_action, state):
                own, arrival = case[tables.observation[outcome]] - 1, tables.next_state[outcome]
                following[own, arrival] += belief[state] * tables.probability[outcome]


@kernel
def mixtures(beliefs: Floats, points: Points, meter: Meter) -> Floats:
    """[belief, corner or point] the weights. Beliefs need not add up to 1.

    Once the meter is exhausted, the corners take everything.
    """
    (count, states), scratch = beliefs.shape, new_scratch()
    weights = floats(heap(), count, states + len(points.gain))
    for index in range(count):
        belief, own = beliefs[index], spare(scratch)
        support, fits = (
            _support(belief, own),
            floats(own, 0 if exhausted(meter) else len(points.gain)),
        )
        twin = _fit(belief, support, points, fits, floats(own, len(fits)))
        meter.spent[0] += (len(support) + HALVINGS) * len(fits) + states
        if twin == NONE:
            chosen = _shortlist(points, fits, TABLEAU_CELLS // (len(support) + 1), own)
            amounts = _amounts(belief, support, points, chosen, fits, meter, own)
        else:
            chosen, amounts = ints(own, 1), floats(own, 1)
            chosen[0], amounts[0] = twin, fits[twin]
        _weigh(belief, points, chosen, amounts, weights[index])
    return weights


@kernel
def _support(belief: Floats, scratch: Scratch) -> Ints:
    """The states that a point may share with the belief."""
    support, count, least = ints(scratch, len(belief)), 0, TINY * max(largest(belief), TINY)
    for state in range(len(belief)):
        if belief[state] > least:
            support[count], count = state, count + 1
    return support[:count]


@leaf
def _fit(belief: Floats, support: Ints, points: Points, fits: Floats, shared: Floats) -> int:
    """Fill in how much of each point fits under the belief. Returns one that equals it, or NONE."""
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
def _equals(belief: Floats, support: Ints, points: Points, point: int, amount: float) -> bool:
    for state in support:
        if not close(belief[state], amount * points.mass[state, point]):
            return False
    return amount > 0


@kernel
def _shortlist(points: Points, fits: Floats, most: int, scratch: Scratch) -> Ints:
    """At most so many of the points that gain most on their own."""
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
    """A level that about so many gains exceed, and at least one; or 0 if there are fewer."""
    low, high = 0.0, largest(gains)
    for _ in range(HALVINGS):
        middle, above = (low + high) / 2, 0
        for index in range(len(gains)):
            above += gains[index] > middle
        low, high = (middle, high) if above >= most else (low, middle)
    return high if low > 0 and high < largest(gains) else low


@kernel
def _amounts(
    belief: Floats,
    support: Ints,
    points: Points,
    chosen: Ints,
    fits: Floats,
    meter: Meter,
    scratch: Scratch,
) -> Floats:
    """How much of each chosen point to take. The program counts in shares of what fits."""
    if not len(chosen):
        return floats(scratch, 0)
    tableau = floats(scratch, len(support) + 1, len(chosen) + 1)
    for row, state in enumerate(support):
        mass, scale = points.mass[state], 1 / belief[state]
        for column, point in enumerate(chosen):
            tableau[row, column] = mass[point] * fits[point] * scale
    for column, point in enumerate(chosen):
        tableau[-1, column] = fits[point] * points.gain[point]
    amounts = pack(tableau, meter, scratch)
    for column, point in enumerate(chosen):
        amounts[column] *= fits[point]
    return amounts


@leaf
def _weigh(belief: Floats, points: Points, chosen: Ints, amounts: Floats, weights: Floats) -> None:
    """Cut the amounts back until they do fit, and give the corners what is left."""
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
        weights[state] = left if left > DUST * belief[state] else 0.0
