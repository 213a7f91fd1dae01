"""A Dec-POMDP that is given by factors (Oliehoek, Spaan, Whiteson and Vlassis, 2008)."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.envs.models.factored import storage
from decpomdp.envs.models.factored.checking import network_of
from decpomdp.envs.models.factored.flattening import count_entries, flattened
from decpomdp.envs.models.factored.network import Network
from decpomdp.envs.models.factored.simulator import FactoredSimulator
from decpomdp.envs.models.model import Model, checked_discount
from decpomdp.envs.models.names import Labels, Spaces
from decpomdp.envs.models.rules import check_function
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.simulator import Simulator

Given = tuple[Sequence[str], ArrayLike]  # parents, and a table with an axis for each


def _of_the_table(name: str) -> Any:
    return property(lambda model: getattr(model.flatten(), name))


class FactoredModel(Model):
    """A model in which each variable, observation and reward depends on just a few others.

    - `start` gives each variable its values' probabilities, as a list or as a dict by their names.
    - `actions` gives each agent a count or a list of names.
    - `transitions` gives each variable (parents, table[parents..., next value]).
    - `observations` gives each agent (parents, table[parents..., observation]). A third part may
      list the observations' names.
    - `rewards` lists (parents, table[parents...]). They add up.
    - `scene(values, actions)` says how the variables' values are drawn.

    A parent is an agent, for its action; a variable, for its value before the step; or a variable
    with a prime, as in "x'", for its value after the step.

    It goes wherever a Model goes. What needs joint states, such as `states` and `outcomes`, comes
    from flatten().
    """

    network: Network
    _scene: Draw | None

    def __init__(
        self,
        start: Mapping[str, ArrayLike | Mapping[Any, float]],
        actions: Mapping[str, Labels],
        transitions: Mapping[str, Given],
        observations: Mapping[str, Given | tuple[Sequence[str], ArrayLike, Labels]],
        rewards: Iterable[Given],
        discount: float = 1.0,
        *,
        scene: Draw | None = None,
    ) -> None:
        if scene is not None:
            check_function("scene", scene, "values", "actions")
        network = network_of(start, actions, transitions, observations, rewards)
        vars(self).update(network=network, discount=checked_discount(discount), _scene=scene)

    names = _of_the_table("names")
    start = _of_the_table("start")
    table = _of_the_table("table")
    scene = _of_the_table("scene")
    expected_rewards = _of_the_table("expected_rewards")
    masks = None

    @property
    def spaces(self) -> Spaces:
        return self.network.spaces

    @property
    def variables(self) -> tuple[str, ...]:
        return self.network.variables

    @property
    def fingerprint(self) -> str:
        """That of the table, or if there is none a digest of the factors."""
        return self.flatten().fingerprint if self.tabular else self.network.digest

    @cached_property
    def simulator(self) -> Simulator:
        return FactoredSimulator(self.network, self.discount, self._scene)

    @property
    def tabular(self) -> bool:
        return isinstance(self._entries, int)

    @property
    def entries_to_flatten(self) -> float:
        """The outcomes that flatten() has yet to list."""
        if isinstance(self._entries, str):
            return np.inf
        return 0 if "_flat" in vars(self) else self._entries

    def flatten(self) -> Model:
        """The same problem with one table of joint outcomes, if that is within the limits."""
        return self._flat

    def largest_reward(self) -> float:
        return float(sum(np.abs(own.table).max() for own in self.network.rewards))

    def with_discount(self, discount: float) -> Self:
        model = super().with_discount(discount)
        if "_flat" in vars(self):
            vars(model)["_flat"] = self._flat.with_discount(discount)
        return model

    def without_scene(self) -> Self:
        return self._with(_scene=None)

    def save(self, path: FilePath) -> None:
        """Write the factors to an .npz file. Any other name gets the table, as a .dpomdp file."""
        if os.fspath(path).lower().endswith(".npz"):
            storage.write(path, self.network, self.discount, self.name)
        else:
            self.flatten().save(path)

    @cached_property
    def _entries(self) -> int | str:
        """Of the table, or why there can be none."""
        try:
            return count_entries(self.network)
        except DecPomdpError as error:
            return str(error)

    @cached_property
    def _flat(self) -> Model:
        if isinstance(self._entries, str):
            raise DecPomdpError(
                "this needs a table of joint outcomes, and the factored model is too large to "
                f"flatten into one ({self._entries})"
            )
        sizes = tuple(map(len, self.network.values))
        scene = self._scene and partial(_scene_at, self._scene, sizes)
        return Model(*flattened(self.network, self._entries), self.discount, scene, name=self.name)

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("network", "discount", "_scene", "name")}

    def _freeze(self) -> None:
        for table in (*self.network.start, *(own.table for own in self.network.factors)):
            table.flags.writeable = False

    def __repr__(self) -> str:
        return (
            f"<FactoredModel: {len(self.agents)} agents, {len(self.variables)} variables, "
            f"{len(self.network.rewards)} rewards, discount {self.discount:.10g}>"
        )


def factors_of(model: Model) -> Network | None:
    """The network of a model that has no table, and else None."""
    return model.network if isinstance(model, FactoredModel) and not model.tabular else None


def cheap_fingerprint(model: Model) -> str | None:
    """None where a table would have to be built for it."""
    unbuilt = isinstance(model, FactoredModel) and model.tabular and model.entries_to_flatten
    return None if unbuilt else model.fingerprint


def _scene_at(scene: Draw, sizes: tuple[int, ...], state: int, actions: tuple[str, ...]) -> Scene:
    return scene(tuple(map(int, np.unravel_index(state, sizes))), actions)
