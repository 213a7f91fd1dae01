"""Upper bounds on the optimal total reward of a sparse MDP without a discount.

An *end component* is a set of rows, among which a policy can stay for ever and take each again and
again. One without rewards is a place to rest. It becomes a single state, with one more row that
stops for nothing. Policy iteration on what is left then finds values u with

    reward + P u + rounding <= u[state]    for every row.

That is the proof, however u was found. Summed along an episode, it says that no policy which ends
earns more than u. It also says that every other policy loses without limit.

To leave room for the rounding, each step earns a bonus of about 6e-14 of the values. So u exceeds
the optimum by that times the expected number of steps.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints, owners, spans
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.kernels.types import Tables
from decpomdp.planners.values.infinite import closed_states, rounding_of, row_rounding, totals_along

MOST_ROUNDS = 10_000  # of policy iteration
ROUND_WORK = 30  # for each entry
LEVEL = 1e-11  # values that differ by a smaller share are on one plateau


class Mdp(NamedTuple):
    """An MDP with a row for each action of each state, in any order.

    A row's probabilities are above 0, and may repeat a state. If they add up to less than 1 by more
    than rounding, the rest is the chance that the episode ends.
    """

    state: Ints  # [row]
    reward: Floats  # [row]
    moves: Any  # [row, next state] a SciPy csr_array

    @property
    def states(self) -> int:
        return int(self.moves.shape[1])

    @property
    def ends(self) -> Flags:
        """Flag the rows that may end the episode."""
        return np.asarray(self.moves @ np.ones(self.states) < 1 - row_rounding(self.moves))

    def take(self, rows: Ints | Flags) -> "Mdp":
        return Mdp(self.state[rows], self.reward[rows], self.moves[rows])

    def flags_of(self, rows: Ints | Flags) -> Flags:
        """Flag the states that these rows belong to."""
        return np.bincount(self.state[rows], minlength=self.states) > 0

    def any_entry(self, entries: Flags) -> Flags:
        """Flag the rows that have one of these entries."""
        return np.bincount(owners(self.moves.indptr)[entries], minlength=len(self.state)) > 0

    @property
    def sources(self) -> Ints:
        """The state that each entry leaves."""
        return self.state.repeat(np.diff(self.moves.indptr))

    def graph(self) -> Any:
        """Return the sparse matrix [state, next state] of all moves."""
        from scipy.sparse import csr_array  # SciPy is slow to load

        edges = self.sources, self.moves.indices
        return csr_array((self.moves.data, edges), shape=(self.states, self.states))

    def merged(self, group: Ints) -> "Mdp":
        """Make one state of each group, which has the rows of all its members."""
        from scipy.sparse import csr_array

        parts = self.moves.data.copy(), group[self.moves.indices], self.moves.indptr.copy()
        moves = csr_array(parts, shape=(len(self.state), group.max() + 1))
        return Mdp(group[self.state], self.reward, moves)

    def with_stops(self, states: Flags) -> "Mdp":
        """Give each of these states one more row, which ends the episode for nothing."""
        from scipy.sparse import csr_array, vstack

        new = np.flatnonzero(states)
        moves = vstack([self.moves, csr_array((len(new), self.states))], format="csr")
        return Mdp(np.append(self.state, new), np.pad(self.reward, (0, len(new))), moves)


class NotProven(Exception):
    """Policy iteration gave up. `cycle` has rows that do not lose, if it found such a cycle."""

    def __init__(self, cycle: Ints | None = None) -> None:
        self.cycle = cycle


def mdp_of(tables: Tables) -> Mdp:
    """Return the underlying MDP, with the rows of the tables."""
    from scipy.sparse import csr_array

    (first, column, probability), states = tables.transitions, len(tables.start)
    moves: Any = csr_array((probability, column, first), (tables.reward.size, states), copy=True)
    moves.sum_duplicates()
    moves.data /= (moves @ np.ones(states)).repeat(np.diff(moves.indptr))  # so that no row ends
    return Mdp(np.arange(tables.reward.size) % states, tables.reward.ravel(), moves)


def upper_values(mdp: Mdp, budget: Budget) -> Floats:
    """Return for each state a total that no policy exceeds. Raises Stopped.

    It is -inf where no policy surely ends or comes to rest. All are inf if a cycle of rewards does
    not lose on average, if rounding allows no proof, or if the budget's work runs out.
    """
    resting = resting_rows(mdp)
    group = _groups(mdp.take(resting))
    collapsed = mdp.take(~resting).with_stops(mdp.flags_of(resting)).merged(group)
    sure = sure_rows(collapsed)
    doomed = ~collapsed.flags_of(sure)
    with contextlib.suppress(NotProven):
        if sure.all() or gaining_row(collapsed, budget) is None:  # the proof is of sure rows only
            values = _proven_values(collapsed.take(sure).with_stops(doomed), budget)
            return np.where(doomed, -np.inf, values)[group]
    return np.full(mdp.states, np.inf)


def gaining_row(mdp: Mdp, budget: Budget) -> int | None:
    """Find a row with a reward above 0, on a cycle that cannot be shown to lose on average."""
    cyclic = end_component_rows(mdp, np.ones(len(mdp.state), bool))
    if not (suspects := cyclic & (mdp.reward > 0)).any():
        return None
    if (plain := suspects & end_component_rows(mdp, cyclic & (mdp.reward >= 0))).any():
        return int(np.where(plain, mdp.reward, 0).argmax())
    # If the agent may stop anywhere, its total is finite just if every cycle loses.
    resting = resting_rows(mdp)
    rows = np.flatnonzero(cyclic & ~resting)
    cycles = mdp.take(rows).merged(_groups(mdp.take(resting)))
    try:
        _proven_values(cycles.with_stops(np.ones(cycles.states, bool)), budget)
    except NotProven as failure:
        if failure.cycle is not None and suspects[found := rows[failure.cycle]].any():
            return int(found[mdp.reward[found].argmax()])
        return int(np.where(suspects, mdp.reward, 0).argmax())
    return None


def resting_rows(mdp: Mdp) -> Flags:
    """Flag the rows of the end components in which nothing is paid."""
    return end_component_rows(mdp, mdp.reward == 0)


def end_component_rows(mdp: Mdp, among: Flags) -> Flags:
    """Flag the rows that lie in an end component which consists of rows flagged in `among`."""
    from scipy.sparse.csgraph import connected_components

    rows = np.flatnonzero(among & ~mdp.ends)
    while len(rows):
        part = mdp.take(rows)
        _, component = connected_components(part.graph(), connection="strong")
        leaves = part.any_entry(component[part.sources] != component[part.moves.indices])
        if not leaves.any():
            break
        rows = rows[_avoiding_dead_ends(part, ~leaves)]
    return np.bincount(rows, minlength=len(among)) > 0


def sure_rows(mdp: Mdp) -> Flags:
    """Flag the rows after which some policy ends the episode with probability 1."""
    sure = np.ones(len(mdp.state), bool)
    while True:
        part = mdp.take(sure)
        lost = np.isinf(steps_from(part.graph().T, part.flags_of(part.ends)))
        risky = sure & (lost[mdp.state] | mdp.any_entry(lost[mdp.moves.indices]))
        if not risky.any():
            return sure
        sure = _avoiding_dead_ends(mdp, sure & ~risky)


def steps_from(graph: Any, origins: Flags) -> Floats:
    """Count the fewest edges of a sparse graph from any origin to each state, or inf."""
    from scipy.sparse.csgraph import dijkstra

    sources: Any = np.flatnonzero(origins)
    return np.asarray(dijkstra(graph, indices=sources, unweighted=True, min_only=True))


def _avoiding_dead_ends(mdp: Mdp, kept: Flags) -> Flags:
    """Drop the rows that may lead to another state which no kept row leaves, again and again."""
    leaves = mdp.ends | mdp.any_entry(mdp.sources != mdp.moves.indices)
    kept, arrivals = kept.copy(), mdp.moves.tocsc()
    exits = np.bincount(mdp.state[kept & leaves], minlength=mdp.states)
    dead_ends = np.flatnonzero(exits == 0)
    while len(dead_ends):
        begin, end = arrivals.indptr[dead_ends], arrivals.indptr[dead_ends + 1]
        rows = arrivals.indices[spans(begin, end - begin)]
        rows = np.unique(rows[kept[rows] & leaves[rows]])
        kept[rows] = False
        np.subtract.at(exits, mdp.state[rows], 1)
        dead_ends = np.unique(mdp.state[rows][exits[mdp.state[rows]] == 0])
    return kept


def _groups(mdp: Mdp) -> Ints:
    """Number the sets of states that the rows connect."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(mdp.graph(), connection="weak")[1])


def _proven_values(mdp: Mdp, budget: Budget) -> Floats:
    """Bound an MDP that has no place to rest, and in which every row is sure. Raises NotProven.

    On a plateau of equal values, a policy may drift for ages at no cost, and collect the bonus. So
    the values are first found without one, and each plateau becomes a single state. That can only
    raise the values.
    """
    values, policy = _policy_iteration(mdp, _ending_policy(mdp), budget, with_bonus=False)
    here, there = values[mdp.sources], values[mdp.moves.indices]
    uneven = mdp.any_entry(np.abs(here - there) > LEVEL * np.abs(here))
    plateau = _groups(mdp.take((mdp.reward == 0) & ~mdp.ends & ~uneven))
    mdp = mdp.merged(plateau)
    inner = resting_rows(mdp)
    group = _groups(mdp.take(inner))
    mdp, rows, policy = mdp.merged(group), np.flatnonzero(~inner), policy[~inner[policy]]
    policy = rows.searchsorted(policy[_ending_policy(mdp.take(policy))])
    try:
        values, _ = _policy_iteration(mdp.take(rows), policy, budget, with_bonus=True)
    except NotProven as failure:
        raise NotProven(None if failure.cycle is None else rows[failure.cycle]) from None
    return values[group[plateau]]


def _ending_policy(mdp: Mdp) -> Ints:
    """Choose for each state a row that may come nearer to the end, and is nearest on average."""
    ends = mdp.ends
    steps = steps_from(mdp.graph().T, mdp.flags_of(ends)) + 1
    nearer = ends | mdp.any_entry(steps[mdp.moves.indices] < steps[mdp.sources])
    return _best_rows(mdp, np.where(nearer, -(mdp.moves @ steps), -np.inf))


def _best_rows(mdp: Mdp, worth: Floats) -> Ints:
    most, rows = np.full(mdp.states, -np.inf), np.zeros(mdp.states, np.int64)
    np.maximum.at(most, mdp.state, worth)
    best = np.flatnonzero(worth == most[mdp.state])
    rows[mdp.state[best]] = best
    return rows


def _policy_iteration(
    mdp: Mdp, policy: Ints, budget: Budget, with_bonus: bool
) -> tuple[Floats, Ints]:
    """Improve a policy that ends. With the bonus, the values satisfy this module's inequality."""
    values, bonus = np.zeros(mdp.states), np.zeros(len(mdp.state))
    for _ in range(MOST_ROUNDS):
        budget.check()
        budget.spend(ROUND_WORK * mdp.moves.nnz)
        chosen = mdp.take(policy)
        if (closed := closed_states(chosen.graph(), chosen.ends)).any():
            raise NotProven(policy[closed])
        if budget.exhausted:
            break
        try:
            values = totals_along(chosen.moves, chosen.reward + bonus[policy], values, budget.meter)
        except OutOfRoom:
            break
        rounding = rounding_of(mdp.moves, mdp.reward, values, values[mdp.state])
        gain = mdp.reward + mdp.moves @ values - values[mdp.state]
        gain += rounding if with_bonus else -rounding
        if (gain <= 0).all():
            return values, policy
        best = _best_rows(mdp, gain)
        policy, bonus = np.where(gain[best] > 0, best, policy), 2 * rounding * with_bonus
    raise NotProven
