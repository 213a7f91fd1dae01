"""A Dec-POMDP that is given by factors (Oliehoek, Spaan, Whiteson and Vlassis, 2008)."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core.errors import DecPomdpError, check_function
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.factored.checking import network_of
from decpomdp.envs.models.factored.flattening import count_entries, flattened
from decpomdp.envs.models.factored.network import Network, plain_network
from decpomdp.envs.models.factored.simulator import FactoredSimulator
from decpomdp.envs.models.model import Model, checked_discount
from decpomdp.envs.models.names import Labels, Spaces
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.simulator import Simulator
from decpomdp.envs.models.tabular import TableModel

GivenFactor = tuple[Sequence[str], ArrayLike]  # parents, and a table with an axis for each
NamedFactor = tuple[Sequence[str], ArrayLike, Labels]  # the same, with the names of its values


class FactoredModel(Model):
    """A Model in which each variable, observation and reward depends on just a few others.

    A parent is an agent, for its action; a variable, for its value before the step; or a variable
    with a prime, as in "x'", for its value after the step. The members that need joint states, such
    as `states` and `outcomes`, come from `flatten()`.

    Args:
        start: For each variable, its values' probabilities, as a list or as a dict by their names.
            One whose start depends on others has (parents, table[parents..., value]), and then
            perhaps the values' names.
        actions: For each agent, a count or a list of names.
        transitions: For each variable, (parents, table[parents..., next value]).
        observations: For each agent, (parents, table[parents..., observation]). A third item may
            list the observations' names. An observation of several parts is a list of such
            factors. It has every combination of their values, with the last varying fastest.
        rewards: A list of (parents, table[parents...]). They add up.
        discount: From 0 to 1.
        first_observations: For each agent, what it sees before it first acts, as (parents, table)
            or a list with one for each part of its observation. The parents are variables.
        scene: `scene(values, actions)` says how the variables' values are drawn.

    Attributes:
        variables: The variables' names.
        tabular: Whether the model is small enough to flatten.

    Example:
        An agent sees a coin that stays as it fell, and earns 1 for naming it.

        >>> same = [[1, 0], [0, 1]]
        >>> model = decpomdp.FactoredModel(
        ...     start={"coin": [0.5, 0.5]},
        ...     actions={"ann": 2},
        ...     transitions={"coin": (["coin"], same)},
        ...     observations={"ann": (["coin'"], same)},
        ...     rewards=[(["coin", "ann"], same)],
        ... )
        >>> decpomdp.solve(model, 3).value
        2.5
    """

    declared: Network  # the factors as they were given

    _CACHED = (
        *Model._CACHED, "start", "expected_rewards", "conditions", "network", "_entries", "_flat",
    )  # fmt: skip

    def __init__(
        self,
        start: Mapping[str, ArrayLike | Mapping[Any, float] | GivenFactor | NamedFactor],
        actions: Mapping[str, Labels],
        transitions: Mapping[str, GivenFactor],
        observations: Mapping[str, GivenFactor | NamedFactor | Sequence[GivenFactor | NamedFactor]],
        rewards: Iterable[GivenFactor],
        discount: float = 1.0,
        *,
        first_observations: Mapping[str, GivenFactor | Sequence[GivenFactor]] | None = None,
        scene: Draw | None = None,
    ) -> None:
        if scene is not None:
            check_function("scene", scene, "values", "actions")
        network = network_of(start, actions, transitions, observations, rewards, first_observations)
        self._store({"declared": network, "discount": checked_discount(discount), "scene": scene})

    @cached_property
    def network(self) -> Network:
        """The factors as planners, bounds and exact values take them. See plain_network."""
        return plain_network(self.declared)

    @property
    def has_first_observations(self) -> bool:
        return bool(self.declared.first_observations)

    @cached_property
    def conditions(self) -> Conditions:  # type: ignore[override]
        """First observations are listed by joint state, so they need the table."""
        return self._flat.conditions if self.has_first_observations else Conditions()

    @property
    def spaces(self) -> Spaces:
        return self.declared.spaces

    @property
    def variables(self) -> tuple[str, ...]:
        return self.declared.variables

    @property
    def fingerprint(self) -> str:
        """The fingerprint of the table, or if there is none a digest of the factors."""
        return self.flatten().fingerprint if self.tabular else self.declared.digest

    @property
    def tabular(self) -> bool:
        return isinstance(self._entries, int)

    @property
    def entries_to_flatten(self) -> float:
        """The number of outcomes that flatten() has yet to list."""
        if isinstance(self._entries, str):
            return np.inf
        return 0 if "_flat" in vars(self) else self._entries

    def flatten(self) -> TableModel:
        return self._flat

    def largest_reward(self) -> float:
        return float(sum(np.abs(reward.table).max() for reward in self.declared.rewards))

    def with_discount(self, discount: float) -> Self:
        model = super().with_discount(discount)
        if "_flat" in vars(self):
            vars(model)["_flat"] = self._flat.with_discount(discount)
        return model

    def _simulator(self) -> Simulator:
        return FactoredSimulator(self.declared, self.discount, self.scene)

    @cached_property
    def _entries(self) -> int | str:
        """The number of the table's entries, or the reason why there can be no table."""
        try:
            return count_entries(self.declared)
        except DecPomdpError as error:
            return str(error)

    @cached_property
    def _flat(self) -> TableModel:
        if isinstance(self._entries, str):
            raise DecPomdpError(
                "this needs a table of joint outcomes, and the factored model is too large to "
                f"flatten into one ({self._entries})"
            )
        sizes = tuple(map(len, self.declared.values))
        scene = self.scene and partial(_scene_at, self.scene, sizes)
        names, start, table, conditions = flattened(self.declared, self._entries)
        model = TableModel(names, start, table, self.discount, scene, conditions)
        return model.changed(name=self.name)

    def _arrays(self) -> Iterable[np.ndarray]:
        return (factor.table for factor in (*self.declared.start, *self.declared.factors))

    def __repr__(self) -> str:
        return (
            f"<FactoredModel: {len(self.agents)} agents, {len(self.variables)} variables, "
            f"{len(self.declared.rewards)} rewards, discount {self.discount:.10g}>"
        )


def factors_of(model: Model) -> Network | None:
    """Return the declared network of a model that has no table, and otherwise None."""
    return model.declared if isinstance(model, FactoredModel) and not model.tabular else None


def cheap_fingerprint(model: Model) -> str | None:
    """Return the fingerprint, or None where a table would have to be built for it."""
    unbuilt = isinstance(model, FactoredModel) and model.tabular and model.entries_to_flatten
    return None if unbuilt else model.fingerprint


def _scene_at(scene: Draw, sizes: tuple[int, ...], state: int, actions: tuple[str, ...]) -> Scene:
    return scene(tuple(map(int, np.unravel_index(state, sizes))), actions)


def flat_if_possible(model: Model) -> Model:
    """Return the model's table, or the model itself if it is too large for one."""
    return model.flatten() if model.tabular else model
