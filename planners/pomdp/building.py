"""From a table to the solver's Pomdp. A team becomes one agent that hears all and acts for all."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Floats, Ints, owners
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.indices import descending
from decpomdp.planners.kernels.basics.rounding import close
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Matrix, Meter, Tables
from decpomdp.planners.pomdp.model import Pomdp, Runs, span
from decpomdp.planners.pomdp.regions import regions_of

OUTCOME_WORK = 15
OUTCOME_BYTES = 36  # if no two share an arrival
ROW_BYTES = 36
MOST_COMPARISONS = 8  # a next state's latest arrivals, among which an equal one is looked for
LONGEST_GAP = 8  # so many zeros cost less than a new run
ZEROS_PER_ENTRY = 3  # at most, in all runs together


@by_reference
class Drafts(NamedTuple):
    """The arrivals of one move, in the order in which they are met."""

    place: Ints  # [state of the table] its number in the Pomdp, or NONE
    latest: Ints  # [state] 1 + its latest draft
    earlier: Ints  # [draft] 1 + the one before it with that state
    rank: Ints  # [draft] how many there were before it with that state
    begin: Ints  # [draft] the first of some outcomes that give its emissions
    length: Ints  # [draft] their number
    total: Floats  # [draft] their probability
    branch: Ints  # [observation] 1 + its branch within the move


def pomdp_of(tables: Tables, budget: Budget) -> Pomdp:
    """Build the Pomdp. Raises OutOfRoom and Stopped."""
    outcomes, actions = len(tables.probability), len(tables.reward)
    budget.reserve(OUTCOME_BYTES * outcomes + ROW_BYTES * tables.reward.size, "the POMDP's tables")
    original, first_state = regions_of(tables, budget)
    moves = (len(first_state) - 1) * actions

    def room(kind: type, size: int = outcomes + 1) -> NDArray[Any]:
        return np.zeros(size, kind)  # memory that is never touched costs nothing

    def matrix(rows: int) -> Matrix:
        return Matrix(room(np.int64, rows + 1), room(np.uint32), room(float))

    likelihoods = room(float, (1 + ZEROS_PER_ENTRY) * outcomes)
    pomdp = Pomdp(
        first_state=first_state,
        region=owners(first_state),
        original=original,
        start=tables.start[original[: first_state[1]]],
        reward=tables.reward.take(original, axis=1),
        transitions=matrix(actions * len(original)),
        first_arrival=room(np.int64, moves + 1),
        arrival_state=room(np.uint32),
        emissions=matrix(outcomes),
        first_branch=room(np.int64, moves + 1),
        observation=room(np.int64),
        next_region=room(np.int64),
        runs=Runs(room(np.int64), room(np.uint32), room(np.uint32), room(np.int64), likelihoods),
        discount=tables.discount,
        can_end=False,
    )
    place = np.full(len(tables.start), NONE)
    place[original] = np.arange(len(original))
    drafts = Drafts(
        place=place,
        latest=room(np.int64, len(original)),
        earlier=room(np.int64),
        rank=room(np.int64),
        begin=room(np.int64),
        length=room(np.int64),
        total=room(float),
        branch=room(np.int64, len(tables.parts)),
    )
    can_end = _fill(tables, pomdp, drafts, budget.meter)
    budget.spend(OUTCOME_WORK * outcomes)
    budget.check()
    branches = pomdp.first_branch[-1]
    return pomdp._replace(
        observation=pomdp.observation[:branches],
        next_region=pomdp.next_region[:branches],
        can_end=can_end,
    )


def bytes_of(pomdp: Pomdp) -> float:
    """The memory that is really in use."""
    arrivals, runs = pomdp.first_arrival[-1], pomdp.runs.first[len(pomdp.observation)]
    entries = pomdp.transitions.first[-1] + pomdp.emissions.first[arrivals] + arrivals
    words = pomdp.runs.begin[runs] + 2 * (runs + pomdp.reward.size) + 3 * len(pomdp.observation)
    return float(12 * entries + 8 * words)


@kernel
def _fill(tables: Tables, pomdp: Pomdp, drafts: Drafts, meter: Meter) -> bool:
    """Fill in the moves. Returns whether any outcome leads to a state that is not listed."""
    scratch, actions, can_end = new_scratch(), len(pomdp.reward), False
    for action in range(actions):  # the transitions' rows come in this order
        for state in range(0 if meter.stop[0] else len(pomdp.region)):
            can_end |= _count_transitions(tables, pomdp, drafts, action, state)
    for move in range(len(pomdp.first_arrival) - 1):
        if meter.stop[0]:
            break
        free = spare(scratch)
        count = _draft_arrivals(tables, pomdp, drafts, move)
        order = _sorted_drafts(tables, pomdp, drafts, move, count, free)
        _write_arrivals(tables, pomdp, drafts, move, order)
        _write_runs(pomdp, move, free)
    return can_end


@leaf
def _count_transitions(
    tables: Tables, pomdp: Pomdp, drafts: Drafts, action: int, state: int
) -> bool:
    """Make room for a row of transitions, and return whether some of its probability is missing."""
    row, source = action * len(pomdp.region) + state, action * len(tables.start)
    count, previous, missing = 0, NONE, False
    for outcome in span(tables.first, source + pomdp.original[state]):
        arrival = int(tables.next_state[outcome])
        missing |= drafts.place[arrival] == NONE
        count += arrival != previous and drafts.place[arrival] != NONE
        previous = arrival
    pomdp.transitions.first[row + 1] = pomdp.transitions.first[row] + count
    return missing


@leaf
def _draft_arrivals(tables: Tables, pomdp: Pomdp, drafts: Drafts, move: int) -> int:
    """Write a move's transitions, which for now lead to drafts. Returns how many those are."""
    region, action = divmod(move, len(pomdp.reward))
    transitions, count = pomdp.transitions, 0
    for state in range(pomdp.first_state[region], pomdp.first_state[region + 1]):
        row = action * len(tables.start) + pomdp.original[state]
        begin, entry = tables.first[row], transitions.first[action * len(pomdp.region) + state]
        while begin < tables.first[row + 1]:
            end, total = begin, 0.0
            while (
                end < tables.first[row + 1] and tables.next_state[end] == tables.next_state[begin]
            ):
                end, total = end + 1, total + tables.probability[end]
            arrival = drafts.place[tables.next_state[begin]]
            if arrival != NONE:
                drafts.begin[count], drafts.length[count] = begin, end - begin
                drafts.total[count] = total
                draft = _equal_draft(tables, drafts, arrival, count)
                transitions.column[entry], transitions.probability[entry] = draft, total
                entry, count = entry + 1, count + (draft == count)
            begin = end
    return count


@leaf
def _equal_draft(tables: Tables, drafts: Drafts, state: int, new: int) -> int:
    """Return an earlier draft with the state and the emissions of a new one, or else enter that."""
    latest = link = drafts.latest[state]
    for _ in range(MOST_COMPARISONS):
        if not link:
            break
        old, same = link - 1, drafts.length[link - 1] == drafts.length[new]
        for offset in range(drafts.length[new] if same else 0):
            one, other = unsigned(drafts.begin[old] + offset), unsigned(drafts.begin[new] + offset)
            same &= tables.observation[one] == tables.observation[other] and close(
                tables.probability[one] / drafts.total[old],
                tables.probability[other] / drafts.total[new],
            )
        if same:
            return int(old)
        link = drafts.earlier[old]
    drafts.earlier[new], drafts.latest[state] = latest, new + 1
    drafts.rank[new] = drafts.rank[latest - 1] + 1 if latest else 0
    return new


@kernel
def _sorted_drafts(
    tables: Tables, pomdp: Pomdp, drafts: Drafts, move: int, count: int, scratch: Scratch
) -> Ints:
    """Sort the drafts by rank and state, which makes runs long, and renumber the transitions."""
    keys, number, states = floats(scratch, count), ints(scratch, count), len(pomdp.region)
    for draft in range(count):
        state = drafts.place[tables.next_state[drafts.begin[draft]]]
        keys[draft], drafts.latest[state] = -(drafts.rank[draft] * states + state), 0
    order = descending(keys, scratch)
    for arrival in range(count):
        number[order[arrival]] = arrival
    region, action = divmod(move, len(pomdp.reward))
    first, column = pomdp.transitions.first[action * states :], pomdp.transitions.column
    for entry in range(first[pomdp.first_state[region]], first[pomdp.first_state[region + 1]]):
        column[entry] = number[column[entry]]
    return order


@leaf
def _write_arrivals(tables: Tables, pomdp: Pomdp, drafts: Drafts, move: int, order: Ints) -> None:
    """Write a move's arrivals, their emissions and its branches."""
    emissions, arrival = pomdp.emissions, pomdp.first_arrival[move]
    first_branch, branches = pomdp.first_branch[move], 0
    for draft in order:
        state = drafts.place[tables.next_state[drafts.begin[draft]]]
        pomdp.arrival_state[arrival], entry = state, emissions.first[arrival]
        for outcome in range(drafts.begin[draft], drafts.begin[draft] + drafts.length[draft]):
            observation = tables.observation[outcome]
            if not drafts.branch[observation]:
                pomdp.observation[first_branch + branches] = observation
                pomdp.next_region[first_branch + branches] = pomdp.region[state]
                drafts.branch[observation] = branches = branches + 1
            emissions.column[entry] = drafts.branch[observation] - 1
            emissions.probability[entry] = tables.probability[outcome] / drafts.total[draft]
            entry += 1
        arrival += 1
        emissions.first[arrival] = entry
    pomdp.first_arrival[move + 1], pomdp.first_branch[move + 1] = arrival, first_branch + branches
    for branch in span(pomdp.first_branch, move):
        drafts.branch[pomdp.observation[branch]] = 0


@kernel
def _write_runs(pomdp: Pomdp, move: int, scratch: Scratch) -> None:
    """Sort a move's emissions by branch, and cut those of each branch into runs."""
    emissions, runs = pomdp.emissions, pomdp.runs
    first_arrival, first_branch = pomdp.first_arrival[move], pomdp.first_branch[move]
    begin, end = emissions.first[first_arrival], emissions.first[pomdp.first_arrival[move + 1]]
    head = ints(scratch, pomdp.first_branch[move + 1] - first_branch)  # lists, linked by 1 + entry
    later, owner = ints(scratch, end - begin), ints(scratch, end - begin)
    for arrival in range(pomdp.first_arrival[move + 1] - 1, first_arrival - 1, -1):
        for entry in range(emissions.first[arrival], emissions.first[arrival + 1]):
            later[entry - begin], owner[entry - begin] = head[emissions.column[entry]], arrival
            head[emissions.column[entry]] = entry - begin + 1
    for branch in range(first_branch, first_branch + len(head)):
        link, run, zeros = head[branch - first_branch], runs.first[branch] - 1, 0
        while link:
            arrival = owner[link - 1] - first_arrival
            state = pomdp.arrival_state[owner[link - 1]]
            state -= pomdp.first_state[pomdp.next_region[branch]]
            offset, gap = 0, LONGEST_GAP + 1
            if run >= runs.first[branch] and arrival - runs.arrival[run] == state - runs.state[run]:
                offset = arrival - runs.arrival[run]
                gap = runs.begin[run] + offset - runs.begin[run + 1]
            if gap > min(LONGEST_GAP, zeros):
                run, offset, gap = run + 1, 0, 0
                runs.arrival[run], runs.state[run] = arrival, state
            zeros += ZEROS_PER_ENTRY - max(gap, 0)  # so many may still be spent
            runs.likelihood[runs.begin[run] + offset] += emissions.probability[begin + link - 1]
            runs.begin[run + 1] = runs.begin[run] + offset + 1
            link = later[link - 1]
        runs.first[branch + 1] = run + 1
