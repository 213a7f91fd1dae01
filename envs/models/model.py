"""Model: what every kind of Dec-POMDP has, and the public ways to build one.

The two kinds are TableModel and FactoredModel. Builders and file formats rest on those, so the
methods here that lead to them import them when they are called.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.copying import Immutable
from decpomdp.core.errors import real_number
from decpomdp.core.files import FilePath
from decpomdp.envs.models.conditions import Conditions, Masks
from decpomdp.envs.models.matrices import Sparse
from decpomdp.envs.models.names import JointAction, Labels, Spaces, position, split
from decpomdp.envs.models.native import Native
from decpomdp.envs.models.scene import Draw
from decpomdp.envs.models.simulator import Simulator

if TYPE_CHECKING:
    from decpomdp.envs.models.tabular import TableModel


class Outcome(NamedTuple):
    next_state: int
    observation: int  # a joint index
    probability: float
    reward: float


class Model(Immutable, ABC):
    """An immutable, validated Dec-POMDP.

    Make one with `load`, `from_arrays`, `from_rules`, `from_env` or `FactoredModel`. In joint
    actions and joint observations the last agent varies fastest.

    Attributes:
        agents: The agents' names.
        actions: Each agent's action names.
        observations: Each agent's observation names.
        states: The states' names.
        start: The probability of each state at the first step.
        discount: The weight of a reward that comes one step later.
        expected_rewards: The mean reward of one step, as [joint action, state].
        fingerprint: A digest of the tables to six decimals, whatever the names and the discount.
        estimated: Whether the model was sampled from an env.
        name: That of the built-in problem or the file, or None.

    Example:
        >>> model = decpomdp.load("tiger")
        >>> len(model.agents), len(model.states), model.discount
        (2, 2, 1.0)
    """

    discount: float
    name: str | None = None
    scene: Draw | None = None  # draws a state
    conditions: Conditions = Conditions()  # first observations, ends and forbidden actions
    masks: Masks | None = None  # the actions that each observation allows
    native: Native | None = None  # what the indices stand for, if that is more than their names
    estimated: bool = False
    horizon: int | None = None  # the longest for which a model of an env holds

    _CACHED: ClassVar[tuple[str, ...]] = ("simulator", "native_values", "for_values")

    @staticmethod
    def from_arrays(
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
    ) -> "TableModel":
        """Build a model from dense arrays, where a is a joint action and o a joint observation.

        Args:
            transitions: P(s' | s, a), as [a, s, s'].
            observation_probabilities: P(o | a, s'), as [a, s', o].
            rewards: As [a, s], [a, s, s'] or [a, s, s', o].
            start: P(s) at the first step.
            actions: For each agent, a count or a list of names.
            observations: For each agent, a count or a list of names.
            states: The states' names. By default they are numbered.
            agents: The agents' names. By default they are numbered.
            discount: From 0 to 1.

        Returns:
            The model.

        Example:
            Two agents earn 1 if they choose alike.

            >>> ones = [[[1.0]]] * 4
            >>> model = decpomdp.Model.from_arrays(
            ...     ones, ones, [[1], [0], [0], [1]], [1], actions=[2, 2], observations=[1, 1]
            ... )
            >>> decpomdp.solve(model, 3).value
            3.0
        """
        from decpomdp.envs.builders.arrays import model_from_arrays

        arrays = transitions, observation_probabilities, rewards, start
        return model_from_arrays(*arrays, actions, observations, states, agents, discount)

    @staticmethod
    def from_rules(
        start: Any,
        outcomes: Callable[[Any, tuple[Any, ...]], Iterable[Any]],
        *,
        actions: Sequence[int | Sequence[Hashable]] | int,
        observations: Sequence[int | Sequence[Hashable]] | int | None = None,
        first_observations: Callable[[Any], Any] | None = None,
        terminal: Callable[[Any], bool] | None = None,
        legal: Callable[[Any, int], Iterable[Any]] | None = None,
        states: Iterable[Any] | int | None = (),
        agents: Sequence[str] | None = None,
        discount: float = 1.0,
        state_name: Callable[[Any], str] | None = str,
        max_states: int = limits.EXPLORED_STATES,
        scene: Draw | None = None,
    ) -> "TableModel":
        """Build a model from its rules, with every state that can be reached from the start.

        Args:
            start: A state, which is anything hashable, or a dict of states' probabilities.
            outcomes: `outcomes(state, actions)` yields (next state, observations, probability,
                reward), with one action and one observation for each agent.
            actions: For each agent, a count or a list of values.
            observations: The same for observations. By default they are those that turn up.
            first_observations: `first_observations(state)` is what each agent sees before it first
                acts, or a dict of such tuples' probabilities.
            terminal: `terminal(state)` says that the episode is over. `outcomes` is then not asked.
            legal: `legal(state, agent)` lists the actions that the agent with this index may take.
                They must follow from its latest observation.
            states: States that come first, in this order, reachable or not. A count stands for the
                states 0, 1 and so on.
            agents: The agents' names. By default they are numbered.
            discount: From 0 to 1.
            state_name: `state_name(state)` is its name.
            max_states: A model with more states is refused.
            scene: `scene(state, actions)` says how a state is drawn.

        Returns:
            The model.

        Example:
            A coin is tossed after each step. Both agents see it, and earn 1 if both name it.

            >>> def outcomes(coin, actions):
            ...     for side in "HT":
            ...         yield side, (side, side), 0.5, float(actions == (coin, coin))
            >>> model = decpomdp.Model.from_rules("H", outcomes, actions=[["H", "T"]] * 2)
            >>> decpomdp.solve(model, 3).value
            3.0
        """
        from decpomdp.envs.builders.rules import Rules, model_from_rules

        return model_from_rules(
            start,
            Rules(outcomes, first_observations, terminal, legal),
            actions,
            observations,
            states,
            agents,
            discount,
            str if state_name is None else state_name,
            max_states,
            scene,
        )

    @staticmethod
    def from_env(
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
    ) -> "TableModel":
        """Build a model of an env's first steps, by trying every joint action in every state.

        Args:
            make_env: Returns a PettingZoo parallel or AEC env, or a Gymnasium env. That has
                an agent for each part if its actions are a Tuple, and otherwise one agent.
            horizon: The number of steps to explore.
            state: `state(env)` is a key for all that decides what happens next. By default it is
                `env.state()`, or the observation of a one-agent Gymnasium env without that.
            team_reward: The team earns the "mean" or the "sum" of the agents' rewards.
            deterministic: A promise that nothing is random. It is checked.
            seed: Seeds the trials.
            samples: The most trials that random steps get beyond their first few. Half as many
                again are held out from planning, and values are estimated from those.
            max_states: An env with more states is refused.
            processes: The number that run trials. By default there is one for each core.

        Returns:
            The model. It is `estimated`, unless the env was promised to be deterministic, nothing
            was random, and the key proved complete.

        Example:
            >>> model = decpomdp.Model.from_env(
            ...     lambda: decpomdp.parallel_env("tiger", 2), 2, samples=2000, processes=1
            ... )
            >>> model.estimated
            True
        """
        from decpomdp.envs.builders.exploring import model_from_env

        options = team_reward, deterministic, seed, samples, max_states, processes
        return model_from_env(make_env, horizon, state, *options)

    @property
    @abstractmethod
    def spaces(self) -> Spaces:
        """The agents, with their actions and observations."""

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the problem, by which a policy knows the model that it was planned for."""

    @property
    @abstractmethod
    def tabular(self) -> bool:
        """Whether flatten() can give a table. A large factored model has none."""

    @abstractmethod
    def flatten(self) -> "TableModel":
        """The same problem with one table of joint outcomes.

        Returns:
            A model that is a table. If that would pass the limits, it is refused.

        Example:
            >>> len(decpomdp.load("aloha").flatten().states)
            27
        """

    @abstractmethod
    def largest_reward(self) -> float:
        """No step's expected reward is further from 0 than this."""

    @abstractmethod
    def _simulator(self) -> Simulator: ...

    @cached_property
    def simulator(self) -> Simulator:
        """Draws episodes. It is all that an env needs, besides the spaces."""
        return self._simulator()

    @cached_property
    def native_values(self) -> Native:
        return self.native or Native.of_names(self.spaces)

    @cached_property
    def for_values(self) -> Self:
        """The model in which policies are valued. Only an estimated one is not its own."""
        return self

    @property
    def has_first_observations(self) -> bool:
        return self.conditions.opening is not None

    @property
    def agents(self) -> tuple[str, ...]:
        return self.spaces.agents

    @property
    def actions(self) -> tuple[tuple[str, ...], ...]:
        return self.spaces.actions

    @property
    def observations(self) -> tuple[tuple[str, ...], ...]:
        return self.spaces.observations

    @property
    def states(self) -> tuple[str, ...]:
        return self.flatten().names.states

    @cached_property
    def start(self) -> Floats:
        return self.flatten().start

    @cached_property
    def expected_rewards(self) -> Floats:
        return self.flatten().expected_rewards

    def outcomes(self, state: int | str, joint_action: JointAction) -> list[Outcome]:
        """Everything that can follow a joint action in a state.

        Args:
            state: Its index or its name.
            joint_action: Its index, or one action for each agent.

        Returns:
            Each outcome's next state, joint observation, probability and reward. Nothing follows a
            forbidden joint action. A terminal state stays as it is, for no reward.

        Example:
            >>> decpomdp.load("tiger").outcomes(0, ("listen", "listen"))[0].reward
            -2.0
        """
        model = self.flatten()
        joint = model.names.joint_action_index(joint_action)
        state = position("state", state, model.states)
        actions = split(joint, model.names.action_counts)
        for agent, allowed in enumerate(model.conditions.allowed or ()):
            if not allowed[state, actions[agent]]:
                return []
        row = joint * len(model.states) + state
        _, next_state, seen, probability, reward = model.table.block(row, row + 1)
        columns = next_state.tolist(), model.names.joint_indices(seen), probability.tolist()
        return list(map(Outcome, *columns, reward.tolist()))

    def transition_matrix(self, joint_action: JointAction) -> Sparse:
        """P(next state | state) for one joint action.

        Args:
            joint_action: Its index, or one action for each agent.

        Returns:
            A sparse [state, next state] array.

        Example:
            >>> matrix = decpomdp.load("tiger").transition_matrix(("listen", "listen"))
            >>> matrix.toarray().round(6).tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        model = self.flatten()
        return model.matrices.transitions(model.names.joint_action_index(joint_action))

    def observation_matrix(self, joint_action: JointAction) -> Sparse:
        """P(joint observation | next state) for one joint action.

        Args:
            joint_action: Its index, or one action for each agent.

        Returns:
            A sparse [next state, joint observation] array. The model holds nothing about a state
            that this action cannot lead to. So that every row is a distribution, such a row shows
            what other actions let the agents see there.

        Example:
            >>> decpomdp.load("tiger").observation_matrix(("listen", "listen")).shape
            (2, 4)
        """
        model = self.flatten()
        matrix = model.matrices.observations(model.names.joint_action_index(joint_action))
        return model.matrices.by_joint_index(matrix)

    def save(self, path: FilePath) -> None:
        """Write the model to a file.

        Args:
            path: An .npz file holds any model, and a .pomdp file one with a single agent. Any other
                name gets a .dpomdp file. Text is compressed if the name ends in .gz.

        Example:
            >>> decpomdp.load("tiger").save("tiger.npz")
            >>> decpomdp.load("tiger.npz").name
            'tiger'
        """
        from decpomdp.envs.formats import write_model

        write_model(path, self)

    def with_discount(self, discount: float) -> Self:
        """The same model with another discount.

        Args:
            discount: From 0 to 1.

        Returns:
            A new model. This one stays as it is.

        Example:
            >>> decpomdp.load("tiger").with_discount(0.9).discount
            0.9
        """
        return self.changed(discount=checked_discount(discount))

    def within(self, horizon: int) -> Self:
        """The same model, refusing longer horizons."""
        return self.changed(horizon=min(horizon, self.horizon or horizon))

    def named(self, name: str) -> Self:
        return self.changed(name=name)

    def without_scene(self) -> Self:
        """The same as plain data, which can go to another process whatever function drew it."""
        return self.changed(scene=None)

    def changed(self, **fields: Any) -> Self:
        """A copy with other fields. They are not checked."""
        model = copy.copy(self)
        vars(model).update(fields)
        return model

    @abstractmethod
    def _arrays(self) -> Iterable[np.ndarray]:
        """Those that must not be written to."""

    def _store(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        for array in self._arrays():
            array.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._CACHED}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._store(fields)  # NumPy's copies are writeable

    def __setattr__(self, name: str, _: object) -> NoReturn:
        raise AttributeError(f"a model is immutable, so its {name} cannot be set")


def checked_discount(discount: object) -> float:
    return real_number("discount", discount, 0, 1)
