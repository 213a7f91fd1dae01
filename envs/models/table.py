"""The outcome table, and the validation that every model passes on the way to it.

A row that no episode can reach may be missing: it becomes "stay, for no reward". Every other row
must be a distribution, up to the rounding of a file that writes thirds as 0.333.
"""

import warnings
from typing import NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Floats, Ints, run_starts, spans, totals
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import Names

FLOAT_NOISE = 1e-6  # a row this near to 1 is rescaled silently; float32 input stays within it
ROUNDING = 0.0101  # a row this near is rescaled with a warning: 0.33 three times just passes
HUGE = 1e100  # a row of smaller probabilities cannot sum to infinity


class Entries(NamedTuple):
    """Entries of a sparse table, in any order."""

    row: Ints  # joint action * states + state
    column: Ints
    value: Floats


class Outcomes(NamedTuple):
    """Outcomes in any order, each beside its row."""

    row: Ints
    next_state: Ints
    observation: Ints
    probability: Floats
    reward: Floats


class Table(NamedTuple):
    """Row joint action * states + state owns the outcomes from first[row] to first[row + 1].

    They are sorted by next state, then joint observation. Two outcomes of a row agree in both only
    if their rewards differ.
    """

    first: Ints  # [rows + 1]
    next_state: Ints
    observation: Ints
    probability: Floats
    reward: Floats

    def rows(self) -> Ints:
        """The row of each outcome."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def block(self, begin: int, end: int) -> "Table":
        """A view of the rows from begin up to end, numbered from 0."""
        own = slice(self.first[begin], self.first[end])
        columns = [column[own] for column in self[1:]]
        return Table._make([self.first[begin : end + 1] - own.start, *columns])


def steps_to_reach(start: Floats, source: Ints, target: Ints) -> Floats:
    """The fewest steps from the start to each state along the edges; inf where there is no way."""
    count = np.bincount(source, minlength=len(start))
    first, target = count.cumsum() - count, target[np.argsort(source, kind="stable")]
    steps = np.full(len(start), np.inf)
    frontier, step = np.flatnonzero(start), 0
    while len(frontier):
        steps[frontier] = step
        reached = target[spans(first[frontier], count[frontier])]
        frontier, step = np.unique(reached[steps[reached] > step]), step + 1
    return steps


class Validator:
    """Checks one model's distributions, and gathers the rounded ones into a single warning."""

    def __init__(self, names: Names, start: Floats) -> None:
        self.names = names
        self.rows = names.joint_actions * len(names.states)
        self.rounded: list[tuple[str, int]] = []  # the first such row of each table, and how many
        if start.shape != (len(names.states),):
            raise DecPomdpError(f"start must have shape ({len(names.states)},), not {start.shape}")
        if not ((start >= 0) & (start <= 1 + ROUNDING)).all():
            raise DecPomdpError("the start probabilities must lie between 0 and 1")
        total = start.sum()
        if abs(total - 1) > ROUNDING:
            raise DecPomdpError(f"the start probabilities sum to {total:.6g}, not 1")
        if abs(total - 1) > FLOAT_NOISE:
            self.rounded.append((f"the start probabilities sum to {total:.6g}", 1))
        self.start: Floats = start / total

    def in_use(self, transitions: Entries) -> Flags:
        """Which rows some episode can reach."""
        row, next_state, probability = transitions
        possible = probability > 0
        states = len(self.start)
        steps = steps_to_reach(self.start, row[possible] % states, next_state[possible])
        return np.tile(np.isfinite(steps), self.names.joint_actions)

    def rescaled(self, kind: str, entries: Entries, in_use: Flags) -> Floats:
        """The entries' probabilities, each row summing to 1. Refuses faulty rows in use."""
        row, _, probability = entries
        preposition = "leading to" if kind == "observation" else "in"

        def about(faulty: int) -> str:
            return f"the {kind} probabilities of {self.names.place(faulty, preposition)}"

        if len(wrong := np.flatnonzero(~((probability >= 0) & (probability < HUGE)))):
            raise DecPomdpError(f"{about(row[wrong[0]])} include {probability[wrong[0]]:g}")
        total = totals(row, probability, self.rows)
        if len(empty := np.flatnonzero(in_use & (total == 0))):
            place = self.names.place(empty[0], preposition)
            raise DecPomdpError(f"no {kind}s for {place}, which can be reached{_more(len(empty))}")
        error = np.where(in_use, np.abs(total - 1), 0)
        if len(off := np.flatnonzero(error > ROUNDING)):
            raise DecPomdpError(
                f"{about(off[0])} sum to {total[off[0]]:.6g}, not 1{_more(len(off))}"
            )
        if len(rounded := np.flatnonzero(error > FLOAT_NOISE)):
            first = f"{about(rounded[0])} sum to {total[rounded[0]]:.6g}"
            self.rounded.append((first, len(rounded)))
        return np.asarray(probability / np.where(total > 0, total, 1)[row])

    def joined(self, transitions: Entries, observations: Entries) -> Outcomes:
        """Outcomes, as yet without rewards, from P(s' | s, a) and O(o | a, s')."""
        in_use = self.in_use(transitions)
        chance = self.rescaled("transition", transitions, in_use)
        row, next_state = transitions.row[chance > 0], transitions.column[chance > 0]
        chance = chance[chance > 0]
        arrival = row - row % len(self.start) + next_state

        arrivals_in_use = np.zeros(self.rows, dtype=bool)
        arrivals_in_use[arrival[in_use[row]]] = True
        likelihood = self.rescaled("observation", observations, arrivals_in_use)
        # Transitions out of unreachable states may have no observations: they get the first.
        unseen = np.flatnonzero(totals(observations.row, likelihood, self.rows) == 0)
        seen_row = np.concatenate([observations.row, unseen])
        seen = np.concatenate([observations.column, np.zeros_like(unseen)])
        likelihood = np.concatenate([likelihood, np.ones(len(unseen))])

        count = np.bincount(seen_row, minlength=self.rows)
        fan = count[arrival]
        limits.check_entries(int(fan.sum()))
        picked = np.argsort(seen_row, kind="stable")[spans((count.cumsum() - count)[arrival], fan)]
        probability = chance.repeat(fan) * likelihood[picked]
        row, next_state = row.repeat(fan), next_state.repeat(fan)
        return Outcomes(row, next_state, seen[picked], probability, np.zeros(len(row)))

    def table(self, outcomes: Outcomes) -> Table:
        """The finished table: checked, complete, sorted and read-only."""
        transitions = Entries(outcomes.row, outcomes.next_state, outcomes.probability)
        chance = self.rescaled("outcome", transitions, self.in_use(transitions))
        if len(wrong := np.flatnonzero(~(np.abs(outcomes.reward) <= limits.REWARD))):
            place = self.names.place(outcomes.row[wrong[0]])
            raise DecPomdpError(
                f"the reward of {place} is {outcomes.reward[wrong[0]]:g}; "
                f"rewards must be finite and within ±{limits.REWARD:g}"
            )
        missing = np.flatnonzero(totals(outcomes.row, chance, self.rows) == 0)
        stay = np.broadcast_arrays(missing, missing % len(self.start), 0, 1.0, 0.0)
        row, next_state, observation, chance, reward = (
            np.concatenate([given[chance > 0], filler])
            for given, filler in zip(outcomes._replace(probability=chance), stay, strict=True)
        )
        result = next_state * self.names.joint_observations + observation
        order = np.lexsort((reward, result, row))
        begins = run_starts(row[order], result[order], reward[order])
        kept = order[begins]
        table = Table(
            np.searchsorted(row[kept], np.arange(self.rows + 1)),
            next_state[kept].astype(np.int32),
            observation[kept].astype(np.int32),
            np.add.reduceat(chance[order], begins),
            reward[kept] + 0.0,  # no negative zeros
        )
        for array in (self.start, *table):
            array.flags.writeable = False
        if self.rounded:
            count = sum(count for _, count in self.rounded)
            message = f"rescaled rounded rows to sum to 1: {self.rounded[0][0]}{_more(count)}"
            warnings.warn(message, stacklevel=4)
        return table


def _more(count: int) -> str:
    return f" (and {count - 1:,} more like it)" if count > 1 else ""
