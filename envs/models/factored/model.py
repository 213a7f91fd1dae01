"""A Dec-POMDP that is given by factors (Oliehoek, Spaan, Whiteson and Vlassis, 2008)."""

from __future__ import annotations  # so that help() shows the names of the types

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core.errors import DecPomdpError, check_function
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.factored.arguments import Arguments, network_of
from decpomdp.envs.models.factored.flattening import count_entries, flattened
from decpomdp.envs.models.factored.masks import masks_of
from decpomdp.envs.models.factored.network import Network, with_whole_observations
from decpomdp.envs.models.factored.simulator import FactoredSimulator
from decpomdp.envs.models.model import Model, checked_discount
from decpomdp.envs.models.names import Labels, Spaces
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.simulator import Simulator
from decpomdp.envs.models.tabular import TableModel

Rule = ArrayLike | Callable[..., Any]  # a table with an axis for each parent, or a function
GivenFactor = tuple[Sequence[str], Rule]  # with its parents
NamedFactor = tuple[Sequence[str], Rule, Labels]  # the same, with its values


class FactoredModel(Model):
    """A Model in which each variable, observation and reward depends on just a few others.

    A factor is a pair (parents, function). The function gets one value for each parent. A parent is
    an agent, for its action; a variable, for its value before the step; a variable with a prime, as
    in "x'", for its value after the step; or a sum. In the place of a function there may be a table
    with an axis for each parent, and for a random result one more. The members that need joint
    states, such as `states` and `outcomes`, come from `flatten()`.

    Args:
        start: For each variable, a dict of all its values' probabilities, or a list of those for
            the values 0, 1 and so on. A start with parents is a factor, with the values as a third
            item.
        actions: For each agent, a count or a list of values.
        transitions: For each variable, a factor that gives its next value, or a dict of values'
            probabilities.
        observations: The same for each agent's observation. A third item may list the values. An
            observation of several parts is a list of such factors. It has every combination of
            their values, with the last varying fastest.
        rewards: A list of factors that give numbers. They add up.
        discount: From 0 to 1.
        sums: For each name, a list of factors that give whole numbers, or True and False for a
            count. Other factors can have their total as a parent.
        first_observations: For each agent, what it sees before it first acts: a factor of the
            state, or a list with one for each part of its observation.
        terminal: A factor of the state that says whether the episode is over, or a list of such,
            of which any one ends it.
        legal: For some agents, a factor of the state that lists the actions which it may take.
            They must follow from its latest observation.
        scene: `scene(values, actions)` says how a state is drawn. It gets the values' indices.

    Attributes:
        variables: The variables' names.
        tabular: Whether the model is small enough to flatten.

    Example:
        An agent sees a coin that stays as it fell, and earns 1 for naming it.

        >>> model = decpomdp.FactoredModel(
        ...     start={"coin": {"heads": 0.5, "tails": 0.5}},
        ...     actions={"ann": ["heads", "tails"]},
        ...     transitions={"coin": (["coin"], lambda side: side)},
        ...     observations={"ann": (["coin'"], lambda side: side)},
        ...     rewards=[(["coin", "ann"], lambda side, call: side == call)],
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
        sums: Mapping[str, Iterable[GivenFactor]] | None = None,
        first_observations: Mapping[str, GivenFactor | Sequence[GivenFactor]] | None = None,
        terminal: GivenFactor | Sequence[GivenFactor] | None = None,
        legal: Mapping[str, GivenFactor] | None = None,
        scene: Draw | None = None,
    ) -> None:
        if scene is not None:
            check_function("scene", scene, "values", "actions")
        needed = start, actions, transitions, observations, rewards
        network = network_of(Arguments(*needed, sums, first_observations, terminal, legal))
        fields = {"declared": network, "masks": masks_of(network), "scene": scene}
        self._store(fields | {"discount": checked_discount(discount)})

    @cached_property
    def network(self) -> Network:
        """The factors as planners, bounds and exact values take them.

        Only a plain model has them. transforms/factored_reduction.py makes one of any other.
        """
        return with_whole_observations(self.declared)

    @property
    def has_first_observations(self) -> bool:
        return bool(self.declared.first_observations)

    @cached_property
    def conditions(self) -> Conditions:  # type: ignore[override]
        """They are listed by joint state, so they need the table."""
        network = self.declared
        has_any = network.first_observations or network.terminal or network.legal
        return self._flat.conditions if has_any else Conditions()

    @property
    def spaces(self) -> Spaces:
        return self.declared.spaces

    @property
    def variables(self) -> tuple[str, ...]:
        return self.declared.variables[: self.declared.state_size]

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
        return FactoredSimulator(self.declared, self.discount, self.scene, self.masks)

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
        sizes = self.declared.sizes[: self.declared.state_size]
        scene = self.scene and partial(_scene_at, self.scene, sizes)
        names, start, table, conditions = flattened(self.declared, self._entries)
        model = TableModel(names, start, table, self.discount, scene, conditions)
        return model.changed(name=self.name)

    def _arrays(self) -> Iterable[np.ndarray]:
        network = self.declared
        terms = (term for total in network.sums for term in total.terms)
        tables = (factor.table for factor in (*network.start, *network.factors, *terms))
        return *tables, *(self.masks or ())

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
