"""Writing a belief as a mixture of belief points, so that their values bound its own.

The first points are the corners, one for each state. Any mixture gives a bound, and the lowest
comes from a packing program: take as much gain as fits under the belief, where a point's gain is
how far its value lies below that of its corners. The corners then take what is left. One pivot of
that program is the sawtooth bound (Hauskrecht, 2000).

A mixture that stands in for a belief tells the agent which point it is, and so a little about the
state. That *leak* is measured by the square root of the mutual information, since by Pinsker's
inequality the value of information is at most proportional to that.

Rounding (see rounding.py): in every state, the mixture is the belief up to a small share of that
state's own probability. What is left comes from a subtraction, but its error is a small share of
the probability that it was taken from, and it is only ever used as a part of that whole. So a
mixture changes each term of a value by a small share of itself, as merging close histories does.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import descending, largest, total_of
from decpomdp.planners.kernels.basics.rounding import close
from decpomdp.planners.kernels.bounds.simplex import solve_packing
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.pomdp.model import Belief, Indices, span

SMALLEST_SHARE = 1e-100  # states with less of a belief go to the corners, so ratios stay finite
ROUNDING_RESIDUE = 1e-15  # a remainder below this share of a state's probability is dropped
NO_INFORMATION = 1e-12  # in nats: rounding alone can make less
MOST_TABLEAU_CELLS = 8000  # so that a packing program stays in the processor's cache
FEWEST_COLUMNS = 16  # that a packing program may have, however many rows it has
MOST_COLUMNS = 250
BISECTIONS = 12  # to find the gain above which points enter the program
POINT_WORK = 8  # of looking at a point at all
CALL_WORK = 300


@by_reference
class Points(NamedTuple):
    """The belief points other than the corners. Point number states + i is inner point i."""

    used: Ints  # [1]
    first: Ints  # [inner point + 1]
    state: Indices  # [entry] the likeliest of each point come first
    mass: Floats  # [entry]
    gain: Floats  # [inner point] how far one unit of it lowers the bound of a mixture
    entropy: Floats  # [inner point]
    latest: Ints  # [state] 1 + the latest inner point whose likeliest state this is
    earlier: Ints  # [inner point] likewise, the one before it
    # Working memory, for the belief that is being mixed. Both are zeros between calls.
    inverse: Floats  # [state] 1 over its mass
    place: Ints  # [state] its entry


class Mixture(NamedTuple):
    point: Ints
    weight: Floats  # they add up to the belief's mass
    leak: float  # times that mass


def blank_points(states: int, room: int, entries: int) -> Points:
    return Points(
        used=np.zeros(1, np.int64),
        first=np.zeros(room + 1, np.int64),
        state=np.zeros(entries, np.uint32),
        mass=np.zeros(entries),
        gain=np.zeros(room),
        entropy=np.zeros(room),
        latest=np.zeros(states, np.int64),
        earlier=np.zeros(room, np.int64),
        inverse=np.zeros(states),
        place=np.zeros(states, np.int64),
    )


@kernel
def add_point(points: Points, belief: Belief, gain: float, scratch: Scratch) -> int:
    """Make a point of a belief, for which there must be room. Returns its number."""
    new, total, order = points.used[0], total_of(belief.mass), descending(belief.mass, scratch)
    end = points.first[new]
    points.gain[new], points.entropy[new] = gain, 0.0
    for entry in order:
        share = belief.mass[entry] / total
        if share > SMALLEST_SHARE:
            points.state[end], points.mass[end], end = belief.state[entry], share, end + 1
            points.entropy[new] -= share * np.log(share)
    likeliest = belief.state[order[0]]
    points.earlier[new], points.latest[likeliest] = points.latest[likeliest], new + 1
    points.first[new + 1], points.used[0] = end, new + 1
    return int(len(points.latest) + new)


@leaf
def aim_at(points: Points, values: Floats) -> None:
    """Choose mixtures from now on to suit values[point]."""
    for inner in range(points.used[0]):
        points.gain[inner] = -values[len(points.latest) + inner]
        for entry in span(points.first, inner):
            points.gain[inner] += points.mass[entry] * values[points.state[entry]]


@kernel
def mixture_of(points: Points, belief: Belief, meter: Meter, scratch: Scratch) -> Mixture:
    """Return the lowest mixture that is found. Once the meter stops, the corners take all."""
    support, total = len(belief.mass), total_of(belief.mass)
    most = min(max(MOST_TABLEAU_CELLS // (support + 1), FEWEST_COLUMNS), MOST_COLUMNS)
    chosen, fits, gains = (
        ints(scratch, 2 * most),
        floats(scratch, 2 * most),
        floats(scratch, 2 * most),
    )
    for entry, state in enumerate(belief.state):
        if belief.mass[entry] > SMALLEST_SHARE * max(total, SMALLEST_SHARE):
            points.inverse[state], points.place[state] = 1 / belief.mass[entry], entry
    count = 0
    if support > 1 and not meter.stop[0]:
        count = _shortlist(points, belief, chosen, fits, gains, meter)
    if count > 1:
        tableau = floats(scratch, support + 1, count + 1)
        _fill_tableau(points, chosen[:count], fits, gains, tableau)
        for column, share in enumerate(solve_packing(tableau, meter, scratch)):
            fits[column] *= share
    point, weight = ints(scratch, support + count), floats(scratch, support + count)
    count, leak = _weigh(points, belief, chosen[:count], fits, point, weight)
    for state in belief.state:
        points.inverse[state], points.place[state] = 0.0, 0
    meter.spent[0] += CALL_WORK + 10 * support
    return Mixture(point[:count], weight[:count], leak)


@leaf
def _shortlist(
    points: Points, belief: Belief, chosen: Ints, fits: Floats, gains: Floats, meter: Meter
) -> int:
    """List the points that would gain most if each were taken alone, and count them.

    A point's fit is the largest multiple of it that is nowhere above the belief. If a point is
    proportional to the belief, it alone is listed.
    """
    count, level, total, looked = 0, 0.0, total_of(belief.mass), 0
    for likeliest in belief.state:
        link = points.latest[likeliest]
        while link:
            inner, link = link - 1, points.earlier[unsigned(link - 1)]
            begin, end = points.first[unsigned(inner)], points.first[unsigned(inner + 1)]
            # With a higher ratio, the point neither gains enough nor is it the belief itself.
            gain, ratio = points.gain[unsigned(inner)], 0.0
            most = max(gain / level if level else 1e200 * (gain > 0), (1 + 1e-9) / total)
            entry = begin
            while entry < end and ratio <= most:
                inverse = points.inverse[points.state[unsigned(entry)]]
                ratio = max(ratio, points.mass[unsigned(entry)] * inverse) if inverse else 1e300
                entry += 1
            looked += POINT_WORK + 2 * (entry - begin)
            if ratio > most:
                continue
            if ratio * total < 1 + 1e-9 and _equals(points, inner, belief, 1 / ratio):
                chosen[0], fits[0] = inner, 1 / ratio
                meter.spent[0] += looked
                return 1
            if gain / ratio > level:
                chosen[count], fits[count], gains[count] = inner, 1 / ratio, gain / ratio
                count += 1
                if count == len(chosen):
                    count, level = _halve(chosen, fits, gains, count)
                    looked += BISECTIONS * count
    if 2 * count > len(chosen):
        count, _ = _halve(chosen, fits, gains, count)
    meter.spent[0] += looked
    return count


@leaf
def _equals(points: Points, inner: int, belief: Belief, amount: float) -> bool:
    """Return whether the belief is `amount` times a point, but for rounding and tiny masses."""
    listed = 0
    for state in belief.state:
        listed += points.inverse[state] > 0
    same = listed == points.first[inner + 1] - points.first[inner]
    for entry in span(points.first, inner):
        same &= close(belief.mass[points.place[points.state[entry]]], amount * points.mass[entry])
    return bool(same)


@leaf
def _halve(chosen: Ints, fits: Floats, gains: Floats, count: int) -> tuple[int, float]:
    """Keep the entries that gain most, for half of the room. Returns their number and a level."""
    low, high, most = 0.0, largest(gains[:count]), len(chosen) // 2
    for _ in range(BISECTIONS):
        middle, above = (low + high) / 2, 0
        for index in range(count):
            above += gains[index] > middle
        low, high = (middle, high) if above >= most else (low, middle)
    ties, kept = most, 0  # places for the entries between the two levels
    for index in range(count):
        ties -= gains[index] > high
    for index in range(count):
        if gains[index] > high or (gains[index] > low and ties > 0):
            ties -= gains[index] <= high
            chosen[kept], fits[kept], gains[kept] = chosen[index], fits[index], gains[index]
            kept += 1
    return kept, low


@leaf
def _fill_tableau(
    points: Points, chosen: Ints, fits: Floats, gains: Floats, tableau: Floats
) -> None:
    """The program's variables are shares of the fits, so that each column's largest entry is 1."""
    for column, inner in enumerate(chosen):
        tableau[-1, column] = gains[column]
        for entry in span(points.first, inner):
            state = points.state[entry]
            ratio = points.mass[entry] * points.inverse[state]
            tableau[unsigned(points.place[state]), column] = ratio * fits[column]


@leaf
def _weigh(
    points: Points, belief: Belief, chosen: Ints, amounts: Floats, point: Ints, weight: Floats
) -> tuple[int, float]:
    """Scale the amounts down until they do fit, and give the corners the rest.

    Returns the number of the mixture's entries, and its leak.
    """
    for column, inner in enumerate(chosen):
        if amounts[column] > 0:
            for entry in span(points.first, inner):
                place = unsigned(points.place[points.state[entry]])
                weight[place] += amounts[column] * points.mass[entry]
    scale, total, count, information = 1.0, total_of(belief.mass), 0, 0.0
    for entry, mass in enumerate(belief.mass):
        if weight[entry] > mass:
            scale = min(scale, mass / weight[entry])
    for entry, mass in enumerate(belief.mass):
        left = mass - scale * weight[entry]
        if mass > SMALLEST_SHARE * total:
            information -= mass * np.log(mass / total)
        if left > ROUNDING_RESIDUE * mass:
            point[count], weight[count], count = belief.state[entry], left, count + 1
    for column, inner in enumerate(chosen):
        if amounts[column] > 0:
            point[count], weight[count] = len(points.latest) + inner, scale * amounts[column]
            information -= weight[count] * points.entropy[inner]
            count += 1
    noise = max(NO_INFORMATION * total, SMALLEST_SHARE)
    return count, np.sqrt(total * information) if information > noise else 0.0
