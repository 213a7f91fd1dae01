"""A Dec-POMDP: names, a start, a discount and one sparse table of outcomes."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.copying import Immutable
from decpomdp.core.errors import real_number
from decpomdp.core.files import FilePath, write_file
from decpomdp.envs.models import npz
from decpomdp.envs.models.arrays import floats, tabulate_arrays
from decpomdp.envs.models.conditions import Conditions, Masks, masks_of
from decpomdp.envs.models.dpomdp.foreign import check_writable, name_of, warn_of_misnaming
from decpomdp.envs.models.dpomdp.writer import check_holds, model_lines
from decpomdp.envs.models.matrices import Matrices, Sparse
from decpomdp.envs.models.names import JointAction, Labels, Names, Spaces, by_agent, position, split
from decpomdp.envs.models.native import Native
from decpomdp.envs.models.rules import Choices, Outcomes, Rules, check_function
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.simulator import Simulator, TableSimulator
from decpomdp.envs.models.summaries import fingerprint_of, further_arrays, mean_rewards
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.trials import Trials
from decpomdp.envs.models.unfolding import Unfolder


class Outcome(NamedTuple):
    next_state: int
    observation: int  # a joint index
    probability: float
    reward: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Immutable):
    """An immutable, validated Dec-POMDP. Make one with load, from_arrays, from_rules or from_env.

    In joint actions and joint observations the last agent varies fastest. The envs, the planners
    and the evaluator all read `table`, so they cannot disagree.

    `expected_rewards` is the mean reward of one step, as [joint action, state]. `fingerprint` is a
    digest of the tables to six decimals, whatever the names and the discount. `estimated` says
    that the table was sampled from an env, and `horizon` for how many steps it then holds. Such a
    model has a second one, `held_out`, from trials that no planner sees. Values come from that.
    """

    names: Names
    start: Floats  # [state]
    table: Table
    discount: float = 1.0
    scene: Draw | None = None  # takes a state's index
    conditions: Conditions = Conditions()  # noqa: RUF009 (it is immutable)
    native: Native | None = None  # None if the names are all that there is
    estimated: bool = False
    horizon: int | None = None
    name: str | None = None  # of the built-in problem or the file, for tables
    held_out: "Model | None" = None  # None also in an estimated model from a file of version 1
    trials: Trials | None = None  # of a model that is itself held out
    # These are worked out now, so that no planner's time limit is spent on them.
    expected_rewards: Floats = dataclasses.field(init=False)
    fingerprint: str = dataclasses.field(init=False)
    masks: Masks | None = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        discount, means = checked_discount(self.discount), mean_rewards(self.table)
        vars(self).update(
            discount=discount,
            expected_rewards=means.reshape(-1, len(self.states)),
            fingerprint=fingerprint_of(self.names, self.start, self.table, means, self.conditions),
            masks=masks_of(self.names, self.start, self.table, self.conditions),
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
    ) -> "Model":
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
        return Model(names, *parts, discount)

    @classmethod
    def from_rules(
        cls,
        start: Any,
        outcomes: Outcomes,
        *,
        actions: Sequence[Choices] | int,
        observations: Sequence[Choices] | int | None = None,
        first_observations: Callable[[Any], Any] | None = None,
        terminal: Callable[[Any], bool] | None = None,
        legal: Callable[[Any, int], Iterable[Any]] | None = None,
        states: Iterable[Any] | int | None = (),
        agents: Sequence[str] | None = None,
        discount: float = 1.0,
        state_name: Callable[[Any], str] | None = str,
        max_states: int = limits.EXPLORED_STATES,
        scene: Draw | None = None,
    ) -> "Model":
        """Build a model from its rules, with every state that can be reached from the start.

        `start` is a state, which is anything hashable, or a dict of states' probabilities.
        `outcomes(state, actions)` yields (next state, observations, probability, reward), with one
        action and one observation for each agent. Without `observations`, they are those that turn
        up. Any `states` come first, in the order given, reachable or not; a count stands for the
        states 0, 1 and so on. `scene` says how a state is drawn.

        - `first_observations(state)` is what each agent sees before it first acts, or a dict of
          such tuples' probabilities.
        - `terminal(state)` says that the episode is over. `outcomes` is then not asked.
        - `legal(state, agent)` lists the actions that the agent with this index may take. They must
          follow from its latest observation.
        """
        actions, listed, agents = by_agent(
            actions, 1 if observations is None else observations, agents
        )
        state_name = str if state_name is None else state_name
        rules = Rules(outcomes, first_observations, terminal, legal)
        # Refuse what we can before the long part.
        Names.checked(1, actions, listed, agents, occurring=np.zeros((1, len(actions)), np.int64))
        checked_discount(discount)
        rules.check()
        check_function("state_name", state_name, "state")
        if scene is not None:
            check_function("scene", scene, "state", "actions")
        unfolder = Unfolder(rules, actions, None if observations is None else listed, max_states)
        unfolder.unfold(states, start)
        names, chances, table, conditions = unfolder.tabulate(
            map(state_name, unfolder.states), agents
        )
        scene = scene and partial(_scene_at, scene, unfolder.states)
        native = Native(names.agents, (*unfolder.actions,), (*unfolder.joint_index.observations(),))
        return Model(names, chances, table, discount, scene, conditions, native)

    @classmethod
    def from_env(
        cls,
        make_env: Callable[[], Any],
        horizon: int,
        state: Callable[[Any], Any] | None = None,
        team_reward: str = "mean",
        deterministic: bool = False,
        seed: int = 0,
        *,
        samples: int = 400_000,
        max_states: int = limits.EXPLORED_STATES,
        processes: int | None = None,
    ) -> "Model":
        """Build a model of an env's first steps, by trying every joint action in every state.

        `make_env()` returns a PettingZoo parallel or AEC env, or a Gymnasium env with Tuple spaces.
        `state(env)` is a key for all that decides what happens next; by default it is env.state().
        The team's reward is the "mean" or the "sum" of the agents'. Random steps get up to
        `samples` trials beyond their first few, and half as many again that are held out to value
        plans. They run on `processes` cores, by default all. The model is `estimated`, unless
        `deterministic` promises that nothing is random, nothing was, and the key proves complete.
        """
        from decpomdp.envs.models.exploring import explore  # slow to import
        from decpomdp.envs.models.exploring.held_out import HeldOutRules

        found = explore(
            make_env,
            horizon,
            state,
            team_reward,
            deterministic,
            seed,
            samples,
            max_states,
            processes,
        )
        model = cls.from_rules(**found.rules)
        model = model._with(native=found.native, horizon=int(horizon))
        if found.held_out:
            rules = HeldOutRules(found.held_out, model.spaces, found.native, model.masks)
            second = cls.from_rules(**rules.rules())
            model = model._with(
                estimated=True, held_out=second._with(trials=rules.trials(second.states))
            )
        for message in found.warnings:
            warnings.warn(message, stacklevel=2)
        return model

    @property
    def spaces(self) -> Spaces:
        return self.names

    @cached_property
    def simulator(self) -> Simulator:
        parts = self.names, self.start, self.table, self.discount, self.scene, self.conditions
        return TableSimulator(*parts, self.masks, self.horizon)

    @cached_property
    def native_values(self) -> Native:
        return self.native or Native.of_names(self.spaces)

    @cached_property
    def for_values(self) -> "Model":
        """The model in which policies are valued: itself, or its held-out one in its place."""
        if self.held_out is None:
            return self
        shared = ("discount", "native", "estimated", "horizon", "name", "fingerprint", "masks")
        return self.held_out._with(**{field: getattr(self, field) for field in shared})

    @property
    def agents(self) -> tuple[str, ...]:
        return self.spaces.agents

    @property
    def states(self) -> tuple[str, ...]:
        return self.names.states

    @property
    def actions(self) -> tuple[tuple[str, ...], ...]:
        """Each agent's action names."""
        return self.spaces.actions

    @property
    def observations(self) -> tuple[tuple[str, ...], ...]:
        """Each agent's observation names."""
        return self.spaces.observations

    @property
    def tabular(self) -> bool:
        """Whether it has a table. A large factored model has none."""
        return True

    def flatten(self) -> "Model":
        return self

    def largest_reward(self) -> float:
        """No step's expected reward is further from 0."""
        return float(np.abs(self.expected_rewards).max())

    def with_discount(self, discount: float) -> Self:
        return self._with(discount=checked_discount(discount))

    def within(self, horizon: int) -> Self:
        """The same, refusing longer horizons."""
        return self._with(horizon=min(horizon, self.horizon or horizon))

    def named(self, name: str) -> Self:
        return self._with(name=name)

    def without_scene(self) -> Self:
        """The same as plain data, which can go to another process whatever function drew it."""
        return self._with(scene=None)

    def outcomes(self, state: int | str, joint_action: JointAction) -> list[Outcome]:
        """Everything that can follow. A joint action is an index, or one action for each agent.

        Nothing follows one that is forbidden. A terminal state stays as it is, for no reward.
        """
        joint = self.names.joint_action_index(joint_action)
        state, actions = (
            position("state", state, self.states),
            split(joint, self.names.action_counts),
        )
        allowed = self.conditions.allowed
        if allowed and not all(own[state, actions[agent]] for agent, own in enumerate(allowed)):
            return []
        row = joint * len(self.states) + state
        _, next_state, seen, probability, reward = self.table.block(row, row + 1)
        columns = next_state.tolist(), self.names.joint_indices(seen), probability.tolist()
        return list(map(Outcome, *columns, reward.tolist()))

    def transition_matrix(self, joint_action: JointAction) -> Sparse:
        """P(next state | state) as a sparse [state, next state] array."""
        return self._matrices.transitions(self.names.joint_action_index(joint_action))

    def observation_matrix(self, joint_action: JointAction) -> Sparse:
        """P(joint observation | next state) as a sparse [next state, joint observation] array.

        The model holds nothing about a state that this action cannot lead to. So that every row
        is a distribution, such a row shows what other actions let the agents see there.
        """
        matrix = self._matrices.observations(self.names.joint_action_index(joint_action))
        return self._matrices.by_joint_index(matrix)

    def save(self, path: FilePath) -> None:
        """Write an .npz file, which holds any model, or a .pomdp file of a model with one agent.
        Anything else is written as a .dpomdp file. Text is compressed if the name ends in .gz."""
        if os.fspath(path).lower().endswith(".npz"):
            npz.write(path, self)
            return
        check_writable(path)
        check_holds(self.names, self.conditions, explored=self.horizon is not None)
        pomdp = len(self.agents) == 1 and name_of(path).endswith(".pomdp")
        if not pomdp:
            warn_of_misnaming(path)
        matrices = Matrices(self.names, self.table, self.conditions)
        lines = model_lines(matrices, self.start, self.discount, pomdp)
        write_file(path, (line + "\n" for line in lines))

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what was cached."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()  # NumPy's copies are writeable

    def _with(self, **fields: Any) -> Self:
        model = copy.copy(self)
        vars(model).update(fields)
        return model

    def _freeze(self) -> None:
        further = further_arrays(self.names, self.conditions).values()
        for array in (
            self.start,
            self.expected_rewards,
            *self.table,
            *further,
            *(self.masks or ()),
        ):
            array.flags.writeable = False

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self.agents)} agents, {len(self.states)} states, "
            f"actions {self.names.action_counts}, observations {self.names.observation_counts}, "
            f"discount {self.discount:.10g}{', estimated' * self.estimated}>"
        )

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices(self.names, self.table, self.conditions)


def checked_discount(discount: object) -> float:
    return real_number("discount", discount, 0, 1)


def _scene_at(scene: Draw, states: list[Any], state: int, actions: tuple[str, ...]) -> Scene:
    return scene(states[state], actions)
