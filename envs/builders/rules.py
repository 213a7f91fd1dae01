"""Model.from_rules: a model with every state that a problem's rules can reach from its start.

`independent` and `coin` help to write such rules.
"""

import contextlib
import itertools
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import BLOCK, Flags, Floats, Ints
from decpomdp.core.errors import DecPomdpError, check_function, real_number, whole_number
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

T = TypeVar("T")

# The next state, the agents' observations, the probability and the reward.
Result = tuple[Any, Sequence[Hashable], float, float]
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


class Rules(NamedTuple):
    """The functions that Model.from_rules takes."""

    outcomes: Callable[[Any, tuple[Any, ...]], Iterable[Result]]
    first_observations: Callable[[Any], Any] | None
    terminal: Callable[[Any], bool] | None
    legal: Callable[[Any, int], Iterable[Any]] | None

    def check(self) -> None:
        signatures = [("state", "actions"), ("state",), ("state",), ("state", "agent")]
        for name, function, parameters in zip(self._fields, self, signatures, strict=True):
            if function is not None or name == "outcomes":
                check_function(name, function, *parameters)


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
    """Check the rules and build their model. Model.from_rules describes the arguments."""
    listed = observations is not None
    actions, observations, agents = by_agent(actions, observations if listed else 1, agents)
    # Refuse what we can before the long part.
    Names.checked(1, actions, observations, agents, occurring=np.zeros((1, len(actions)), np.int64))
    checked_discount(discount)
    rules.check()
    check_function("state_name", state_name, "state")
    if scene is not None:
        check_function("scene", scene, "state", "actions")
    builder = _TableBuilder(rules, actions, observations if listed else None, max_states)
    builder.enumerate_states(states, start)
    names, start_vector, table, conditions = builder.finish(map(state_name, builder.states), agents)
    scene = scene and partial(_scene_at, scene, builder.states)
    native = Native(names.agents, tuple(builder.actions), tuple(builder.joint_index.observations()))
    return TableModel(names, start_vector, table, discount, scene, conditions, native)


def _scene_at(scene: Draw, states: list[Any], state: int, actions: tuple[str, ...]) -> Scene:
    return scene(states[state], actions)


class _TableBuilder:
    """Numbers states in the order in which they turn up, and records the outcomes from each.

    Rows are therefore assembled state by state, and put in the table's order at the end. A terminal
    state or a forbidden joint action gets a dead row, as conditions.py describes.
    """

    def __init__(
        self,
        rules: Rules,
        actions: Sequence[Choices],
        observations: Sequence[Choices] | None,
        max_states: int,
    ) -> None:
        self.rules = rules
        self.actions = _as_lists(actions)
        self.joint_actions = list(itertools.product(*self.actions))
        self.joint_index = JointIndex(_as_lists(observations or ()) or None, len(actions))
        self.max_states = whole_number("max_states", max_states, 1, limits.STATES)
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}  # by state
        self.terminal: list[bool] = []  # [state]
        self.allowed: list[list[Sequence[int]]] = []  # [state][agent], if there is a rule for it
        self.assembler = Assembler()
        self.opening_assembler = Assembler()  # of the first observations
        self.outcomes_assembled = 0  # before merging
        self._begin_block()

    def _begin_block(self) -> None:
        self.first = array("q", [0])  # where each row's outcomes begin
        self.ints = array("q")  # each outcome's next state and joint observation, in turn
        self.floats = array("d")  # each outcome's probability and reward, in turn

    def _block_is_full(self) -> bool:
        return self.first[-1] >= BLOCK or len(self.first) > BLOCK

    def _take_block(self) -> Table:
        next_state, observation = np.asarray(self.ints).reshape(-1, 2).T
        probability, reward = np.asarray(self.floats).reshape(-1, 2).T
        block = Table(np.asarray(self.first), next_state, observation, probability, reward)
        self._begin_block()
        return block

    def _assemble_block(self) -> None:
        block = self._take_block()
        rows = self.assembler.rescaler.rows + np.arange(len(block.first) - 1)
        self.assembler.add(block, rows // len(self.joint_actions))
        self.outcomes_assembled += len(block.reward)

    def number(self, state: Any) -> int:
        """Return a state's number. A new state gets the next one."""
        try:
            number = self.numbers.setdefault(state, len(self.states))
        except TypeError:
            raise DecPomdpError(f"state {state!r} is not hashable: use tuples, not lists") from None
        if number == len(self.states):
            if number == self.max_states:
                raise DecPomdpError(
                    f"the next state, {state!r:.200}, is one more than "
                    f"max_states={self.max_states:,}. If the states do come to an end, raise "
                    "max_states"
                )
            self.states.append(state)
        return number

    def enumerate_states(self, states: Iterable[Any] | int | None, start: Any) -> None:
        """Record the rows of the listed states, the start states, and all that those lead to."""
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
        for number, state in enumerate(self.states):  # the list grows on the way
            limits.check_entries(self.outcomes_assembled + self.first[-1])
            self._expand(number, state)
        self._assemble_block()
        if self.rules.first_observations:
            self._record_first_observations(self.rules.first_observations)

    def _expand(self, number: int, state: Any) -> None:
        rows_added = 0
        for index, joint_action in self._legal_joint_actions(state):
            if index > rows_added or self._block_is_full():
                self._add_dead_rows(number, index - rows_added)
            try:
                self.record(number, self.rules.outcomes(state, joint_action))
            except Exception:
                with _errors_placed(f"the outcomes of joint action {joint_action!r}", state):
                    raise
            rows_added = index + 1
        self._add_dead_rows(number, len(self.joint_actions) - rows_added)

    def _add_dead_rows(self, state: int, count: int) -> None:
        """Add rows that stay in the state for no reward, and assemble the block if it is full."""
        self.ints.extend(array("q", [state, 0]) * count)
        self.floats.extend(array("d", [1, 0]) * count)
        self.first.extend(range(self.first[-1] + 1, self.first[-1] + 1 + count))
        if self._block_is_full():
            self._assemble_block()

    def _legal_joint_actions(self, state: Any) -> Iterable[tuple[int, tuple[Any, ...]]]:
        """Note whether a state is terminal and what it allows, and list (index, joint action)."""
        _, _, terminal, legal = self.rules
        self.terminal.append(bool(terminal and terminal(state)))
        if legal is None:
            return () if self.terminal[-1] else enumerate(self.joint_actions)
        self.allowed.append([range(len(actions)) for actions in self.actions])
        if self.terminal[-1]:
            return ()
        joints = [0]
        for agent, actions in enumerate(self.actions):
            with _errors_placed(f"the legal actions of agent {agent}", state):
                indices = self.allowed[-1][agent] = _action_indices(legal(state, agent), actions)
            joints = [joint * len(actions) + index for joint in joints for index in indices]
        return ((joint, self.joint_actions[joint]) for joint in joints)

    def _record_first_observations(self, first_observations: Callable[[Any], Any]) -> None:
        """Record a row for each state, which is empty unless an episode can begin there."""
        for number, state in enumerate(self.states):
            if not self.start.get(number):
                self.record(number, ())
                continue
            with _errors_placed("the first observations", state):
                given: Any = first_observations(state)
                if isinstance(given, str) or not isinstance(given, Iterable):
                    raise DecPomdpError(f"expected one for each agent, not {given!r:.80}")
                chances: Any = given.items() if isinstance(given, Mapping) else [(given, 1.0)]
                self.record(number, [(state, seen, chance, 0) for seen, chance in chances])
        self.opening_assembler.add(self._take_block(), np.arange(len(self.states)))

    def record(self, state: int, results: Iterable[Result]) -> None:
        """Record a row's outcomes. One with probability 0 adds no state and no observation."""
        if not isinstance(results, Iterable):
            raise DecPomdpError(f"the function must return or yield outcomes, not {results!r}")
        for result in results:
            try:
                next_state, observations, probability, reward = result
                self.floats.extend((probability, reward))
                needs_index = probability or self.joint_index.complete
                observation = self.joint_index[tuple(observations)] if needs_index else 0
            except DecPomdpError:
                raise
            except (TypeError, ValueError, OverflowError):
                raise DecPomdpError(
                    f"{result!r:.200} is not (next state, observations, probability, reward), "
                    "with observations that are hashable"
                ) from None
            next_number = self.number(next_state) if probability else state
            self.ints.extend((next_number, observation))
        self.first.append(len(self.ints) // 2)

    def finish(
        self, state_names: Iterable[str], agents: Any
    ) -> tuple[Names, Floats, Table, Conditions]:
        """Check what was recorded, and return the names, start, table and conditions."""
        states, joint_actions = len(self.states), len(self.joint_actions)

        def added_row(row: Ints) -> Ints:
            return row % states * joint_actions + row // states

        table = self.assembler.reordered_table(added_row)
        opening = self.opening_assembler.table() if self.rules.first_observations else None
        occurring = self.joint_index.finish(table, *[opening] if opening else [])
        observations = [*map(_distinct_names, self.joint_index.observations())]
        names = Names.checked(state_names, self.actions, observations, agents, occurring)
        start = np.zeros(states)
        for number, chance in self.start.items():
            start[number] = real_number(f"the start probability of {names.states[number]}", chance)

        def table_row(added: Ints) -> Ints:
            return added % joint_actions * states + added // joint_actions

        def in_use(rows: Ints) -> Flags:
            steps = steps_along_rows(start, table.first, table.next_state)
            return np.isfinite(steps[rows % states])

        validator = Validator(names, start)
        validator.check(
            "first observation", self.opening_assembler.rescaler, lambda rows: start[rows] > 0
        )
        validator.check("outcome", self.assembler.rescaler, in_use, table_row)
        self.assembler.check_rewards(names, table_row)
        validator.warn(stacklevel=4)  # the line that called from_rules
        terminal = np.array(self.terminal) if any(self.terminal) else None
        return names, validator.start, table, Conditions(opening, terminal, self._allowed_flags())

    def _allowed_flags(self) -> tuple[Flags, ...] | None:
        """The allowed actions as [agent][state, action], or None if all are allowed everywhere."""
        masks = tuple(np.zeros((len(self.allowed), len(actions)), bool) for actions in self.actions)
        for state, allowed in enumerate(self.allowed):
            for mask, indices in zip(masks, allowed, strict=True):
                mask[state, indices] = True
        return None if all(mask.all() for mask in masks) else masks


@contextlib.contextmanager
def _errors_placed(what: str, state: Any) -> Iterator[None]:
    """Make any error in the block say what was being listed, and in which state."""
    try:
        yield
    except DecPomdpError as error:
        raise DecPomdpError(f"{what} in state {state!r:.200}: {error}") from None
    except Exception as error:
        error.add_note(f"while listing {what} in state {state!r:.200}")
        raise


def _action_indices(given: Any, actions: Sequence[Hashable]) -> list[int]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise DecPomdpError(f"expected a list of actions, not {given!r:.80}")
    if not (given := list(given)):
        raise DecPomdpError("there are none. An agent that waits needs one, and an end is terminal")
    is_mask = isinstance(given[0], bool | np.bool_) and not isinstance(actions[0], bool)
    indices = sorted({actions.index(action) for action in given if action in actions})
    if is_mask or len(indices) < len(given):
        raise DecPomdpError(
            f"expected some of {list(actions)!s:.200}, each once, not {given!r:.200}. "
            "List the actions themselves, not a mask"
        )
    return indices


def _distinct_names(values: Sequence[Hashable]) -> Sequence[Hashable]:
    """Name values by their repr if str would confuse some, such as 1 and "1"."""
    return values if len({*map(str, values)}) == len(values) else [*map(repr, values)]


def _as_lists(choices: Sequence[Choices]) -> list[Sequence[Hashable]]:
    return [
        tuple(range(given) if isinstance(given, int | np.integer) else given) for given in choices
    ]
