"""A Dec-POMDP: names, a start, a discount and one sparse table of outcomes."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import real_number
from decpomdp.core.files import FilePath, write_file
from decpomdp.envs.models.arrays import floats, tabulate_arrays
from decpomdp.envs.models.dpomdp.writer import model_lines
from decpomdp.envs.models.matrices import Matrices, Sparse
from decpomdp.envs.models.names import JointAction, Labels, Names, Spaces, by_agent, position
from decpomdp.envs.models.rules import Choices, Explorer, Rules, check_function
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.simulator import Simulator, TableSimulator
from decpomdp.envs.models.summaries import fingerprint_of, mean_rewards
from decpomdp.envs.models.table import Table


class Outcome(NamedTuple):
    next_state: int
    observation: int  # a joint index
    probability: float
    reward: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable, validated Dec-POMDP. Make one with load, from_arrays or from_rules.

    In joint actions and joint observations the last agent varies fastest. The envs, the planners
    and the evaluator all read `table`, so they cannot disagree.

    `expected_rewards` is the mean reward of one step, as [joint action, state]. `fingerprint` is a
    digest of the tables to six decimals, whatever the names and the discount.
    """

    names: Names
    start: Floats  # [state]
    table: Table
    discount: float = 1.0
    scene: Draw | None = None  # takes a state's index
    # Both are worked out now, so that no planner's time limit is spent on them.
    expected_rewards: Floats = dataclasses.field(init=False)
    fingerprint: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        discount, means = _checked_discount(self.discount), mean_rewards(self.table)
        vars(self).update(
            discount=discount,
            expected_rewards=means.reshape(-1, len(self.states)),
            fingerprint=fingerprint_of(self.names, self.start, self.table, means),
        )
        self._freeze()

    @classmethod
    def from_arrays(
        cls,
        transitions: ArrayLike,
        observation_probabilities: ArrayLike,
        rewards: ArrayLike,
        start: ArrayLike,
        *,
        actions: Sequence[Labels] | int,
        observations: Sequence[Labels] | int,
        states: Labels | None = None,
        agents: Sequence[str] | None = None,
        discount: float = 1.0,
    ) -> Self:
        """Build a model from dense arrays, where a is a joint action and o a joint observation.

        The shapes are transitions[a, s, s'], observation_probabilities[a, s', o], start[s], and
        rewards[a, s], [a, s, s'] or [a, s, s', o]. `actions` and `observations` give each agent a
        count or a list of names.
        """
        start = floats("start", start)
        states = start.size if states is None else states
        actions, observations, agents = by_agent(actions, observations, agents)
        names = Names.checked(states, actions, observations, agents)
        parts = tabulate_arrays(names, start, transitions, observation_probabilities, rewards)
        return cls(names, *parts, discount)

    @classmethod
    def from_rules(
        cls,
        start: Any,
        outcomes: Rules,
        *,
        actions: Sequence[Choices] | int,
        observations: Sequence[Choices] | int,
        states: Iterable[Any] | int | None = (),
        agents: Sequence[str] | None = None,
        discount: float = 1.0,
        state_name: Callable[[Any], str] | None = str,
        max_states: int = limits.EXPLORED_STATES,
        scene: Draw | None = None,
    ) -> Self:
        """Build a model from its rules, with every state that can be reached from the start.

        `start` is a state, which is anything hashable, or a dict of states' probabilities.
        `outcomes(state, actions)` yields (next state, observations, probability, reward), with one
        action and one observation for each agent. Any `states` come first, in the order given,
        reachable or not; a count stands for the states 0, 1 and so on. `scene` says how a state is
        drawn.
        """
        actions, observations, agents = by_agent(actions, observations, agents)
        state_name = str if state_name is None else state_name
        # Refuse what we can before the long part.
        Names.checked(1, actions, observations, agents)
        _checked_discount(discount)
        check_function("outcomes", outcomes, "state", "actions")
        check_function("state_name", state_name, "state")
        if scene is not None:
            check_function("scene", scene, "state", "actions")
        explorer = Explorer(outcomes, actions, observations, max_states)
        explorer.explore(states, start)
        names = Names.checked(map(state_name, explorer.states), actions, observations, agents)
        scene = scene and partial(_scene_at, scene, explorer.states)
        return cls(names, *explorer.tabulate(names), discount, scene)

    @property
    def spaces(self) -> Spaces:
        return self.names

    @cached_property
    def simulator(self) -> Simulator:
        return TableSimulator(self.names, self.start, self.table, self.discount, self.scene)

    @property
    def agents(self) -> tuple[str, ...]:
        return self.names.agents

    @property
    def states(self) -> tuple[str, ...]:
        return self.names.states

    @property
    def actions(self) -> tuple[tuple[str, ...], ...]:
        """Each agent's action names."""
        return self.names.actions

    @property
    def observations(self) -> tuple[tuple[str, ...], ...]:
        """Each agent's observation names."""
        return self.names.observations

    def with_discount(self, discount: float) -> Self:
        model = copy.copy(self)
        vars(model)["discount"] = _checked_discount(discount)
        return model

    def outcomes(self, state: int | str, joint_action: JointAction) -> list[Outcome]:
        """Everything that can follow. A joint action is an index, or one action for each agent."""
        row = self.names.joint_action_index(joint_action) * len(self.states)
        row += position("state", state, self.states)
        _, *columns = self.table.block(row, row + 1)
        return list(map(Outcome, *(column.tolist() for column in columns)))

    def transition_matrix(self, joint_action: JointAction) -> Sparse:
        """P(next state | state) as a sparse [state, next state] array."""
        return self._matrices.transitions(self.names.joint_action_index(joint_action))

    def observation_matrix(self, joint_action: JointAction) -> Sparse:
        """P(joint observation | next state) as a sparse [next state, joint observation] array.

        The model holds nothing about a state that this action cannot lead to. So that every row
        is a distribution, such a row shows what other actions let the agents see there.
        """
        return self._matrices.observations(self.names.joint_action_index(joint_action))

    def save(self, path: FilePath) -> None:
        """Write a .dpomdp file, compressed if the name ends in .gz."""
        lines = model_lines(self.names, self.start, self.table, self.discount)
        write_file(path, (line + "\n" for line in lines))

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what was cached."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()  # NumPy's copies are writeable

    def _freeze(self) -> None:
        for array in (self.start, self.expected_rewards, *self.table):
            array.flags.writeable = False

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self.agents)} agents, {len(self.states)} states, "
            f"actions {self.names.action_counts}, observations {self.names.observation_counts}, "
            f"discount {self.discount:g}>"
        )

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices(self.names, self.table)


def _checked_discount(discount: object) -> float:
    return real_number("discount", discount, 0, 1)


def _scene_at(scene: Draw, states: list[Any], state: int, actions: tuple[str, ...]) -> Scene:
    return scene(states[state], actions)
