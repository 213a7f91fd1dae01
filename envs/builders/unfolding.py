"""Model.from_rules: a model with every state that its rules can reach."""

import contextlib
import itertools
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import BLOCK, Flags, Floats, Ints
from decpomdp.core.errors import DecPomdpError, check_function, real_number, whole_number
from decpomdp.envs.builders.rules import Choices, Result, Rules
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.model import checked_discount
from decpomdp.envs.models.names import Names, by_agent
from decpomdp.envs.models.native import Native
from decpomdp.envs.models.observations import JointIndex
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.table import Table, steps_along_rows
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.validation import Validator


def model_from_rules(
    start: Any,
    rules: Rules,
    actions: Sequence[Choices] | int,
    observations: Sequence[Choices] | int | None,
    states: Iterable[Any] | int | None,
    agents: Sequence[str] | None,
    discount: float,
    state_name: Callable[[Any], str],
    max_states: int,
    scene: Draw | None,
) -> TableModel:
    actions, listed, agents = by_agent(actions, 1 if observations is None else observations, agents)
    # Refuse what we can before the long part.
    Names.checked(1, actions, listed, agents, occurring=np.zeros((1, len(actions)), np.int64))
    checked_discount(discount)
    rules.check()
    check_function("state_name", state_name, "state")
    if scene is not None:
        check_function("scene", scene, "state", "actions")
    unfolder = Unfolder(rules, actions, None if observations is None else listed, max_states)
    unfolder.unfold(states, start)
    names, chances, table, conditions = unfolder.tabulate(map(state_name, unfolder.states), agents)
    scene = scene and partial(_scene_at, scene, unfolder.states)
    native = Native(names.agents, (*unfolder.actions,), (*unfolder.joint_index.observations(),))
    return TableModel(names, chances, table, discount, scene, conditions, native)


def _scene_at(scene: Draw, states: list[Any], state: int, actions: tuple[str, ...]) -> Scene:
    return scene(states[state], actions)


class Unfolder:
    """Numbers states in the order in which they turn up, and records the outcomes from each.

    So rows are assembled state by state, and put in the table's order at the end.
    """

    def __init__(
        self,
        rules: Rules,
        actions: Sequence[Choices],
        observations: Sequence[Choices] | None,
        max_states: int,
    ) -> None:
        self.rules, self.actions = rules, _listed(actions)
        self.joint_actions = list(itertools.product(*self.actions))
        self.joint_index = JointIndex(_listed(observations or ()) or None, len(actions))
        self.limit = whole_number("max_states", max_states, 1, limits.STATES)
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.terminal: list[bool] = []  # [state]
        self.allowed: list[list[Sequence[int]]] = []  # [state][agent], if there is a rule for it
        self.assembler, self.openings = Assembler(), Assembler()
        self.assembled = 0  # outcomes, as the rules listed them
        self._begin_block()

    def _begin_block(self) -> None:
        self.first = array("q", [0])
        self.indices = array("q")  # next state, joint observation, ...
        self.amounts = array("d")  # probability, reward, ...

    def _take_block(self) -> Table:
        next_state, observation = np.asarray(self.indices).reshape(-1, 2).T
        probability, reward = np.asarray(self.amounts).reshape(-1, 2).T
        raw = Table(np.asarray(self.first), next_state, observation, probability, reward)
        self._begin_block()
        return raw

    def _assemble_block(self) -> None:
        raw = self._take_block()
        rows = self.assembler.rescaler.rows + np.arange(len(raw.first) - 1)
        self.assembler.add(raw, rows // len(self.joint_actions))
        self.assembled += len(raw.reward)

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

    def unfold(self, states: Iterable[Any] | int | None, start: Any) -> None:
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
            self._expand(number, state)
        self._assemble_block()
        if self.rules.first_observations:
            self._open(self.rules.first_observations)

    def _expand(self, number: int, state: Any) -> None:
        rows = 0
        for joint, chosen in self._choices(state):
            if joint > rows or self.first[-1] >= BLOCK or len(self.first) > BLOCK:
                self._add_dead_rows(number, joint - rows)
            try:
                self.record(number, self.rules.outcomes(state, chosen))
            except Exception:
                with _listing(f"the outcomes of joint action {chosen!r}", state):
                    raise
            rows = joint + 1
        self._add_dead_rows(number, len(self.joint_actions) - rows)

    def _add_dead_rows(self, state: int, count: int) -> None:
        """A block that is full is then assembled."""
        self.indices.extend(array("q", [state, 0]) * count)
        self.amounts.extend(array("d", [1, 0]) * count)
        self.first.extend(range(self.first[-1] + 1, self.first[-1] + 1 + count))
        if self.first[-1] >= BLOCK or len(self.first) > BLOCK:
            self._assemble_block()

    def _choices(self, state: Any) -> Iterable[tuple[int, tuple[Any, ...]]]:
        """The joint actions that may be taken, each after its index."""
        _, _, terminal, legal = self.rules
        self.terminal.append(bool(terminal and terminal(state)))
        if legal is None:
            return () if self.terminal[-1] else enumerate(self.joint_actions)
        self.allowed.append([range(len(own)) for own in self.actions])
        if self.terminal[-1]:
            return ()
        joints = [0]
        for agent, own in enumerate(self.actions):
            with _listing(f"the legal actions of agent {agent}", state):
                indices = self.allowed[-1][agent] = _positions(legal(state, agent), own)
            joints = [joint * len(own) + index for joint in joints for index in indices]
        return ((joint, self.joint_actions[joint]) for joint in joints)

    def _open(self, first_observations: Callable[[Any], Any]) -> None:
        """A row for each state, which is dead unless an episode can begin there."""
        for number, state in enumerate(self.states):
            if not self.start.get(number):
                self.record(number, ())
                continue
            with _listing("the first observations", state):
                given: Any = first_observations(state)
                if isinstance(given, str) or not isinstance(given, Iterable):
                    raise DecPomdpError(f"expected one for each agent, not {given!r:.80}")
                chances: Any = given.items() if isinstance(given, Mapping) else [(given, 1.0)]
                self.record(number, [(state, seen, chance, 0) for seen, chance in chances])
        self.openings.add(self._take_block(), np.arange(len(self.states)))

    def record(self, state: int, results: Iterable[Result]) -> None:
        if not isinstance(results, Iterable):
            raise DecPomdpError(f"the function must return or yield outcomes, not {results!r}")
        for result in results:
            try:
                next_state, seen, probability, reward = result
                self.amounts.extend((probability, reward))
                known = probability or self.joint_index.complete
                observation = self.joint_index[tuple(seen)] if known else 0
            except DecPomdpError:
                raise
            except (TypeError, ValueError, OverflowError):
                raise DecPomdpError(
                    f"{result!r:.200} is not (next state, observations, probability, reward), "
                    "with observations that are hashable"
                ) from None
            arrival = self.number(next_state) if probability else state
            self.indices.extend((arrival, observation))
        self.first.append(len(self.indices) // 2)

    def tabulate(
        self, state_names: Iterable[str], agents: Any
    ) -> tuple[Names, Floats, Table, Conditions]:
        states, choices = len(self.states), len(self.joint_actions)
        table = self.assembler.reordered_table(lambda row: row % states * choices + row // states)
        opening = self.openings.table() if self.rules.first_observations else None
        occurring = self.joint_index.finish(table, *[opening] if opening else [])
        seen = [*map(_distinct_names, self.joint_index.observations())]
        names = Names.checked(state_names, self.actions, seen, agents, occurring)
        start = np.zeros(states)
        for number, chance in self.start.items():
            start[number] = real_number(f"the start probability of {names.states[number]}", chance)

        def table_row(added: Ints) -> Ints:
            return added % choices * states + added // choices

        def in_use(rows: Ints) -> Flags:
            steps = steps_along_rows(start, table.first, table.next_state)
            return np.isfinite(steps[rows % states])

        validator = Validator(names, start)
        validator.check("first observation", self.openings.rescaler, lambda rows: start[rows] > 0)
        validator.check("outcome", self.assembler.rescaler, in_use, table_row)
        self.assembler.check_rewards(names, table_row)
        validator.warn(stacklevel=4)  # the line that called from_rules
        terminal = np.array(self.terminal) if any(self.terminal) else None
        return names, validator.start, table, Conditions(opening, terminal, self._allowed_flags())

    def _allowed_flags(self) -> tuple[Flags, ...] | None:
        flags = tuple(np.zeros((len(self.allowed), len(own)), bool) for own in self.actions)
        for state, team in enumerate(self.allowed):
            for own, indices in zip(flags, team, strict=True):
                own[state, indices] = True
        return None if all(own.all() for own in flags) else flags


@contextlib.contextmanager
def _listing(what: str, state: Any) -> Iterator[None]:
    """An error gets to name its place."""
    try:
        yield
    except DecPomdpError as error:
        raise DecPomdpError(f"{what} in state {state!r:.200}: {error}") from None
    except Exception as error:
        error.add_note(f"while listing {what} in state {state!r:.200}")
        raise


def _positions(given: Any, actions: Sequence[Hashable]) -> list[int]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise DecPomdpError(f"expected a list of actions, not {given!r:.80}")
    if not (given := list(given)):
        raise DecPomdpError("there are none. An agent that waits needs one, and an end is terminal")
    flags = isinstance(given[0], bool | np.bool_) and not isinstance(actions[0], bool)
    found = sorted({actions.index(action) for action in given if action in actions})
    if flags or len(found) < len(given):
        raise DecPomdpError(
            f"expected some of {list(actions)!s:.200}, each once, not {given!r:.200}. "
            "List the actions themselves, not a mask"
        )
    return found


def _distinct_names(values: Sequence[Hashable]) -> Sequence[Hashable]:
    """1 and "1" would have one name."""
    return values if len({*map(str, values)}) == len(values) else [*map(repr, values)]


def _listed(choices: Sequence[Choices]) -> list[Sequence[Hashable]]:
    return [tuple(range(own) if isinstance(own, int | np.integer) else own) for own in choices]
