"""Giving the MDP on belief points new rows and points, best first.

A row's *need* is how often the greedy policy relies on it, times its leak, times the gap between
the bounds at its point. Refining a row finds the mixtures of its successors anew. If its action is
still the greedy one, the successors that leak most become points, and join the queue.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import best_index, exhausted, largest, total_of
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.pomdp.mixtures import Mixture, Points, add_point, mixture_of
from decpomdp.planners.pomdp.model import (
    Belief,
    Pomdp,
    Successors,
    expectation,
    predict,
    without_repeats,
)
from decpomdp.planners.pomdp.point_mdp import PointMdp, back_up, row_value

LONGEST_CHAIN = 200  # of parents. A link costs some tens of roundings, and a step may have 9000
UNKNOWN_LEAK = 3.0  # of an action without a row: more than most rows have, as rows come first
ENOUGH_LEAK_SHARE = 0.5  # if newer points cut a row's leak to this share, it needs no new point
LARGE_LEAK_SHARE = 0.25  # of its row's leak makes a successor a point, as being the worst does


@by_reference
class Queue(NamedTuple):
    """A binary heap of the rows to refine, with the most needed first."""

    used: Ints  # [1]
    need: Floats  # [place]
    weight: Floats  # [place] the need without the leak
    row: Ints  # [place] point * actions + action


@kernel
def refine(
    pomdp: Pomdp,
    points: Points,
    mdp: PointMdp,
    queue: Queue,
    successors: Successors,
    by_point: Floats,
    meter: Meter,
) -> None:
    """Work through the queue while the work and the room last. by_point must be zeros."""
    scratch = new_scratch()
    while queue.used[0] and not exhausted(meter):
        point, action = divmod(queue.row[0], len(pomdp.reward))
        weight, free = queue.weight[0], spare(scratch)
        belief = belief_at(points, point, free)
        meter.spent[0] += predict(pomdp, belief, action, successors)
        if not _has_room(points, mdp, successors):
            return
        _pop(queue)
        old = mdp.row[point, action]
        old_leak, was_greedy = mdp.leak[old], best_index(mdp.action_values[point]) == action
        mixtures = _mixed(points, successors, meter, free)
        row = _new_row(mdp, mixtures, by_point, point, action)
        mdp.reward[row] = expectation(belief, pomdp.reward[action], 0)
        mdp.action_values[point, action] = row_value(pomdp, mdp, row, mdp.values)
        if was_greedy and _switches(mdp, queue, point, action, weight):
            continue
        if old and mdp.leak[row] <= ENOUGH_LEAK_SHARE * old_leak:
            continue
        if not old and queue.used[0] and weight * mdp.leak[row] < queue.need[0]:
            continue
        leaks = mixtures.leak
        enough = min(largest(leaks), LARGE_LEAK_SHARE * total_of(leaks))
        for index in range(len(leaks)):
            if leaks[index] > 0 and leaks[index] >= enough:
                begin = successors.first[index]
                end = begin + mixtures.support[index]
                after = Belief(successors.state[begin:end], successors.mass[begin:end])
                begin, end = mixtures.first[index], mixtures.end[index]
                parents = Mixture(
                    mixtures.point[begin:end], mixtures.weight[begin:end], leaks[index]
                )
                new = add_inner_point(pomdp, points, mdp, after, parents, spare(free))
                chance = total_of(after.mass)
                mixtures.point[begin], mixtures.weight[begin] = new, chance
                mixtures.end[index], leaks[index] = begin + 1, 0.0
                onward = weight * pomdp.discount * chance
                new_row = new * len(pomdp.reward) + best_index(mdp.action_values[new])
                _push(queue, onward * UNKNOWN_LEAK, onward, new_row)
                meter.spent[0] += (30 + len(pomdp.reward)) * len(after.mass)
        _new_row(mdp, mixtures, by_point, point, action)
        mdp.action_values[point, action] = row_value(pomdp, mdp, row, mdp.values)
        if was_greedy:
            _switches(mdp, queue, point, action, weight)


@leaf
def _switches(mdp: PointMdp, queue: Queue, point: int, action: int, weight: float) -> bool:
    """Return whether another action has become the greedy one. Its row then joins the queue."""
    greedy = best_index(mdp.action_values[point])
    row = mdp.row[point, greedy]
    need = weight * (mdp.leak[row] if row else UNKNOWN_LEAK)
    if greedy != action and need > 0:
        _push(queue, need, weight, point * mdp.row.shape[1] + greedy)
    return greedy != action


class Mixtures(NamedTuple):
    """Those of a row's successors, with room between them."""

    first: Ints  # [successor]
    end: Ints  # [successor]
    support: Ints  # [successor] the states of its belief
    leak: Floats  # [successor]
    point: Ints  # [entry]
    weight: Floats  # [entry]


@kernel
def belief_at(points: Points, point: int, scratch: Scratch) -> Belief:
    inner = point - len(points.latest)
    begin, end = (points.first[inner], points.first[inner + 1]) if inner >= 0 else (0, 1)
    belief = Belief(ints(scratch, end - begin), floats(scratch, end - begin))
    for entry in range(end - begin):
        belief.state[entry] = points.state[begin + entry] if inner >= 0 else point
        belief.mass[entry] = points.mass[begin + entry] if inner >= 0 else 1.0
    return belief


@leaf
def _has_room(points: Points, mdp: PointMdp, successors: Successors) -> bool:
    """Whether a row fits, together with a point for each of its successors."""
    count = successors.used[0]
    entries = successors.first[count]
    return bool(
        mdp.used[0] + count <= len(mdp.region)
        and mdp.used[1] + count + 1 <= len(mdp.begin)
        and mdp.used[2] + 6 * entries <= len(mdp.point)
        and points.first[points.used[0]] + entries <= len(points.mass)
    )


@kernel
def _mixed(points: Points, successors: Successors, meter: Meter, scratch: Scratch) -> Mixtures:
    """Find each successor's mixture. One has at most twice as many entries as its belief."""
    count = successors.used[0]
    room = 2 * successors.first[count]
    first, ends, support = ints(scratch, count), ints(scratch, count), ints(scratch, count)
    point, weight, leak = ints(scratch, room), floats(scratch, room), floats(scratch, count)
    for index in range(count):
        begin, end = successors.first[index], successors.first[index + 1]
        listed = Belief(successors.state[begin:end], successors.mass[begin:end])
        support[index] = size = without_repeats(listed, successors)
        belief = Belief(listed.state[:size], listed.mass[:size])
        mixture = mixture_of(points, belief, meter, spare(scratch))
        first[index], leak[index] = 2 * begin, mixture.leak
        ends[index] = 2 * begin + len(mixture.point)
        for entry in range(len(mixture.point)):
            point[2 * begin + entry] = mixture.point[entry]
            weight[2 * begin + entry] = mixture.weight[entry]
    return Mixtures(first, ends, support, leak, point, weight)


@leaf
def _new_row(mdp: PointMdp, mixtures: Mixtures, by_point: Floats, point: int, action: int) -> int:
    """Add up the mixtures, and store them as the row. It takes the old one's place if it fits."""
    if not mdp.row[point, action]:
        mdp.row[point, action] = mdp.used[1]
        mdp.used[1] += 1
    row, count = mdp.row[point, action], 0
    for index in range(len(mixtures.first)):
        for entry in range(mixtures.first[index], mixtures.end[index]):
            count += by_point[mixtures.point[entry]] == 0 and mixtures.weight[entry] > 0
            by_point[mixtures.point[entry]] += mixtures.weight[entry]
    if count > mdp.end[row] - mdp.begin[row]:
        mdp.begin[row] = mdp.used[2]
        mdp.used[2] += count
    end = mdp.begin[row]
    for index in range(len(mixtures.first)):
        for member in mixtures.point[mixtures.first[index] : mixtures.end[index]]:
            if by_point[member]:
                mdp.point[end], mdp.weight[end], by_point[member] = member, by_point[member], 0.0
                end += 1
    mdp.end[row], mdp.leak[row] = end, total_of(mixtures.leak)
    return int(row)


@kernel
def add_inner_point(
    pomdp: Pomdp, points: Points, mdp: PointMdp, belief: Belief, parents: Mixture, scratch: Scratch
) -> int:
    """Make a point of a belief and its mixture, for which there must be room."""
    new, mixture, total = mdp.used[0], mdp.used[1], total_of(belief.mass)
    chain = 0
    for parent in parents.point:
        chain = max(chain, mdp.chain[parent] + 1)
    if chain > LONGEST_CHAIN:
        parents, chain = Mixture(belief.state, belief.mass, 0.0), 1
    begin = mdp.begin[mixture] = mdp.used[2]
    mdp.end[mixture] = begin + len(parents.point)
    mdp.used[0], mdp.used[1], mdp.used[2] = new + 1, mixture + 1, mdp.end[mixture]
    mdp.region[new], mdp.parents[new] = pomdp.region[belief.state[0]], mixture
    mdp.chain[new] = chain
    value = 0.0
    for entry, parent in enumerate(parents.point):
        share = parents.weight[entry] / total
        mdp.point[begin + entry], mdp.weight[begin + entry] = parent, share
        value += share * (mdp.values[parent] - largest(mdp.action_values[parent]))
    back_up(pomdp, mdp, new, mdp.values)
    mdp.values[new] = value + largest(mdp.action_values[new])  # one action must serve all parents
    gain = expectation(belief, mdp.values, 0) / total - mdp.values[new]
    return add_point(points, belief, gain, scratch)


@leaf
def _push(queue: Queue, need: float, weight: float, row: int) -> None:
    """Put a row into the queue, if there is room."""
    place = queue.used[0]
    if place == len(queue.need):
        return
    queue.used[0] += 1
    while place and queue.need[(place - 1) // 2] < need:
        _move(queue, (place - 1) // 2, place)
        place = (place - 1) // 2
    queue.need[place], queue.weight[place], queue.row[place] = need, weight, row


@leaf
def _pop(queue: Queue) -> None:
    queue.used[0] = last = queue.used[0] - 1
    place = 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and queue.need[child + 1] > queue.need[child]
        if queue.need[child] <= queue.need[last]:
            break
        _move(queue, child, place)
        place = child
    _move(queue, last, place)


@leaf
def _move(queue: Queue, source: int, target: int) -> None:
    queue.need[target], queue.weight[target] = queue.need[source], queue.weight[source]
    queue.row[target] = queue.row[source]
