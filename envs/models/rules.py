"""A model's table from rules: a start, and a function that lists the outcomes of a step."""

import inspect
import itertools
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import BLOCK, Flags, Floats, Ints
from decpomdp.core.errors import DecPomdpError, real_number, whole_number
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table, steps_along_rows
from decpomdp.envs.models.validation import Validator

T = TypeVar("T")

Result = tuple[Any, Sequence[Hashable], float, float]  # next state, observations, chance, reward
Rules = Callable[[Any, tuple[Any, ...]], Iterable[Result]]
Choices = int | Sequence[Hashable]  # one agent's actions or observations, or how many


def independent(chances: Iterable[Iterable[tuple[T, float]]]) -> list[tuple[tuple[T, ...], float]]:
    """The joint distribution of independent events, each a list of (result, probability)."""
    joint: list[tuple[tuple[T, ...], float]] = [((), 1.0)]
    for event in chances:
        results = [(result, chance) for result, chance in event if chance > 0]
        joint = [
            ((*earlier, result), so_far * chance)
            for earlier, so_far in joint
            for result, chance in results
        ]
    return joint


def coin(heads: T, tails: T, chance: float) -> list[tuple[T, float]]:
    """An event that comes up heads with the given chance."""
    return [(heads, chance), (tails, 1 - chance)]


def check_function(name: str, given: Any, *arguments: str) -> None:
    wanted = f"{name} must be a function that takes ({', '.join(arguments)})"
    if not callable(given):
        raise DecPomdpError(f"{wanted}, not {given!r:.80}")
    try:
        signature = inspect.signature(given, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # some built-in functions do not tell
    try:
        signature.bind(*arguments)
    except TypeError:
        raise DecPomdpError(f"{wanted}, but this one takes {signature}") from None


class Explorer:
    """Numbers states in the order in which they turn up, and records the outcomes from each.

    So rows are assembled state by state, and put in the table's order at the end.
    """

    def __init__(
        self,
        rules: Rules,
        actions: Sequence[Choices],
        observations: Sequence[Choices],
        max_states: int,
    ) -> None:
        self.joint_actions = list(itertools.product(*_listed(actions)))
        self.rules, self.observations = rules, _listed(observations)
        self.limit = whole_number("max_states", max_states, 1, limits.STATES)
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        try:
            self.joint_index = dict(zip(itertools.product(*self.observations), itertools.count()))
        except TypeError:
            raise DecPomdpError("observations must be hashable: use tuples, not lists") from None
        self.assembler = Assembler()
        self.assembled = 0  # outcomes, as the rules listed them
        self._begin_block()

    def _begin_block(self) -> None:
        self.first = array("q", [0])
        self.indices = array("q")  # next state, joint observation, ...
        self.amounts = array("d")  # probability, reward, ...

    def _assemble_block(self) -> None:
        next_state, observation = np.asarray(self.indices).reshape(-1, 2).T
        probability, reward = np.asarray(self.amounts).reshape(-1, 2).T
        raw = Table(np.asarray(self.first), next_state, observation, probability, reward)
        rows = self.assembler.rescaler.rows + np.arange(len(self.first) - 1)
        self.assembler.add(raw, rows // len(self.joint_actions))
        self.assembled += len(reward)
        self._begin_block()

    def number(self, state: Any) -> int:
        try:
            number = self.numbers.setdefault(state, len(self.states))
        except TypeError:
            raise DecPomdpError(f"state {state!r} is not hashable: use tuples, not lists") from None
        if number == len(self.states):
            if number == self.limit:
                raise DecPomdpError(
                    f"the next state, {state!r:.200}, is one more than max_states={self.limit:,}. "
                    "If the states do come to an end, raise max_states"
                )
            self.states.append(state)
        return number

    def explore(self, states: Iterable[Any] | int | None, start: Any) -> None:
        if isinstance(states, int | np.integer):
            states = range(whole_number("the number of states", states, 1, limits.STATES))
        if not isinstance(states, Iterable | None):
            raise DecPomdpError(f"states must be a list of states or a count, not {states!r:.80}")
        for state in () if states is None else states:
            self.number(state)
        if not isinstance(start, Mapping | Hashable):
            raise DecPomdpError(
                f"state {start!r:.200} is not hashable: use tuples, not lists. For a random start, "
                "give a dict of states' probabilities"
            )
        chances = start.items() if isinstance(start, Mapping) else [(start, 1.0)]
        self.start = {self.number(state): chance for state, chance in chances}
        for number, state in enumerate(self.states):  # grows on the way
            limits.check_entries(self.assembled + self.first[-1])
            for chosen in self.joint_actions:
                if self.first[-1] >= BLOCK or len(self.first) > BLOCK:
                    self._assemble_block()
                try:
                    self.record(number, self.rules(state, chosen))
                except Exception as error:
                    place = f"the outcomes of joint action {chosen!r} in state {state!r:.200}"
                    if isinstance(error, DecPomdpError):
                        raise DecPomdpError(f"{place}: {error}") from None
                    error.add_note(f"while listing {place}")
                    raise
        self._assemble_block()

    def record(self, state: int, results: Iterable[Result]) -> None:
        if not isinstance(results, Iterable):
            raise DecPomdpError(f"the function must return or yield outcomes, not {results!r}")
        for result in results:
            try:
                next_state, seen, probability, reward = result
                self.amounts.extend((probability, reward))
                observation = self.joint_index[tuple(seen)]
            except (TypeError, ValueError, OverflowError):
                raise DecPomdpError(
                    f"{result!r:.200} is not (next state, observations, probability, reward)"
                ) from None
            except KeyError:
                raise DecPomdpError(
                    f"{seen!r} is not one observation for each agent out of {self.observations}"
                ) from None
            arrival = self.number(next_state) if probability else state
            self.indices.extend((arrival, observation))
        self.first.append(len(self.indices) // 2)

    def tabulate(self, names: Names) -> tuple[Floats, Table]:
        start = np.zeros(len(self.states))
        for number, chance in self.start.items():
            start[number] = real_number(f"the start probability of {names.states[number]}", chance)
        validator, states, choices = Validator(names, start), len(start), len(self.joint_actions)
        table = self.assembler.reordered_table(lambda row: row % states * choices + row // states)

        def table_row(added: Ints) -> Ints:
            return added % choices * states + added // choices

        def in_use(rows: Ints) -> Flags:
            steps = steps_along_rows(start, table.first, table.next_state)
            return np.isfinite(steps[rows % states])

        validator.check("outcome", self.assembler.rescaler, in_use, table_row)
        self.assembler.check_rewards(names, table_row)
        validator.warn(stacklevel=3)  # the line that called from_rules
        return validator.start, table


def _listed(choices: Sequence[Choices]) -> list[Sequence[Hashable]]:
    return [range(own) if isinstance(own, int | np.integer) else own for own in choices]
