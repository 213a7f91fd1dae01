"""A Dec-POMDP: names, a start, a discount and one sparse table of outcomes."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, run_starts
from decpomdp.core.errors import real_number
from decpomdp.core.files import FilePath, write_file
from decpomdp.envs.models.arrays import floats, tabulate_arrays
from decpomdp.envs.models.dpomdp.writer import model_lines
from decpomdp.envs.models.matrices import Matrices, Sparse
from decpomdp.envs.models.names import JointAction, Labels, Names, Spaces, position
from decpomdp.envs.models.rules import Choices, Explorer, Rules
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.simulator import Simulator, TableSimulator
from decpomdp.envs.models.table import Table

FINGERPRINT_SCALE = 1e6  # six decimals, which is what files commonly give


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
    """

    names: Names
    start: Floats  # [state]
    table: Table
    discount: float = 1.0
    scene: Draw | None = None  # takes a state's index

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", real_number("discount", self.discount, 0, 1))

    @classmethod
    def from_arrays(
        cls,
        transitions: ArrayLike,
        observation_probabilities: ArrayLike,
        rewards: ArrayLike,
        start: ArrayLike,
        *,
        actions: Sequence[Labels],
        observations: Sequence[Labels],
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
        names = Names.checked(states, actions, observations, agents)
        parts = tabulate_arrays(names, start, transitions, observation_probabilities, rewards)
        return cls(names, *parts, discount)

    @classmethod
    def from_rules(
        cls,
        start: Any,
        outcomes: Rules,
        *,
        actions: Sequence[Choices],
        observations: Sequence[Choices],
        states: Iterable[Any] = (),
        agents: Sequence[str] | None = None,
        discount: float = 1.0,
        state_name: Callable[[Any], str] = str,
        max_states: int = limits.EXPLORED_STATES,
        scene: Draw | None = None,
    ) -> Self:
        """Build a model from its rules, with every state that can be reached from the start.

        `start` is a state, which is anything hashable, or a dict of states' probabilities.
        `outcomes(state, actions)` yields (next state, observations, probability, reward), with one
        action and one observation for each agent. Any `states` come first, in the order given,
        reachable or not. `scene` says how a state is drawn.
        """
        Names.checked(1, actions, observations, agents)  # refuse what we can before the long part
        explorer = Explorer(outcomes, observations, max_states)
        explorer.explore(states, start, actions)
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
        return dataclasses.replace(self, discount=discount)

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

    @cached_property
    def expected_rewards(self) -> Floats:
        """The mean reward of one step, as [joint action, state]."""
        first, _, _, probability, reward = self.table
        means = np.add.reduceat(probability * reward, first[:-1]).reshape(-1, len(self.states))
        means.flags.writeable = False
        return means

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the tables to six decimals, whatever the names and the discount."""
        table = self.table
        keys = (table.rows(), table.next_state, table.observation)
        begins = run_starts(*keys)
        sizes = (self.names.action_counts, self.names.observation_counts)
        digest = hashlib.sha256(repr(sizes).encode())
        for key in keys:
            digest.update(key[begins].astype("<i8").tobytes())
        chances = np.add.reduceat(table.probability, begins)
        for amounts in (self.start, chances, self.expected_rewards):
            # No decimal number lies on these boundaries, so float noise does not cross them.
            digest.update(np.floor(amounts * FINGERPRINT_SCALE + 1 / np.pi).astype("<f8").tobytes())
        return digest.hexdigest()

    def save(self, path: FilePath) -> None:
        """Write a .dpomdp file, compressed if the name ends in .gz."""
        lines = model_lines(self.names, self.start, self.table, self.discount)
        write_file(path, "\n".join(lines) + "\n")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "simulator"}

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self.agents)} agents, {len(self.states)} states, "
            f"actions {self.names.action_counts}, observations {self.names.observation_counts}, "
            f"discount {self.discount:g}>"
        )

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices(self.names, self.table)


def _scene_at(scene: Draw, states: list[Any], state: int, actions: tuple[str, ...]) -> Scene:
    return scene(states[state], actions)
