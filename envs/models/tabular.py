"""A model that is one sparse table of outcomes."""

from collections.abc import Iterable
from functools import cached_property
from typing import Self, cast

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.conditions import Conditions, masks_of
from decpomdp.envs.models.matrices import Matrices
from decpomdp.envs.models.model import Model, checked_discount
from decpomdp.envs.models.names import Names, Spaces
from decpomdp.envs.models.native import Native
from decpomdp.envs.models.scene import Draw
from decpomdp.envs.models.simulator import Simulator, TableSimulator
from decpomdp.envs.models.summaries import fingerprint_of, mean_rewards, optional_arrays
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.trials import Trials


class TableModel(Model):
    """A Model with numbered states. See Model for its public members.

    The envs, the planners and the evaluator all read `table`, so they cannot disagree. A model that
    was sampled from an env has a second one, `held_out`, from trials that no planner sees.
    """

    names: Names
    table: Table
    held_out: "TableModel | None" = None  # None also in an estimated model from a version 1 file
    trials: Trials | None = None  # of a model that is itself held out
    _fingerprint: str

    _CACHED = (*Model._CACHED, "matrices")

    def __init__(
        self,
        names: Names,
        start: Floats,
        table: Table,
        discount: float = 1.0,
        scene: Draw | None = None,
        conditions: Conditions = Model.conditions,
        native: Native | None = None,
    ) -> None:
        discount, means = checked_discount(discount), mean_rewards(table)
        self._store(
            {
                "names": names,
                "start": start,
                "table": table,
                "discount": discount,
                "scene": scene,
                "conditions": conditions,
                "native": native,
                # These are worked out now, so that no planner's time limit is spent on them.
                "expected_rewards": means.reshape(-1, len(names.states)),
                "masks": masks_of(names, start, table, conditions),
                "_fingerprint": fingerprint_of(names, start, table, means, conditions),
            }
        )

    @property
    def spaces(self) -> Spaces:
        return self.names

    @property
    def fingerprint(self) -> str:
        return self._fingerprint

    @property
    def tabular(self) -> bool:
        return True

    def flatten(self) -> Self:
        return self

    def largest_reward(self) -> float:
        return float(np.abs(self.expected_rewards).max())

    @cached_property
    def for_values(self) -> Self:
        if self.held_out is None:
            return self
        shared = ("discount", "native", "estimated", "horizon", "name", "_fingerprint", "masks")
        return cast(Self, self.held_out.changed(**{name: getattr(self, name) for name in shared}))

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.names, self.table, self.conditions)

    def _simulator(self) -> Simulator:
        parts = self.names, self.start, self.table, self.discount, self.scene, self.conditions
        return TableSimulator(*parts, self.masks, self.horizon)

    def _arrays(self) -> Iterable[np.ndarray]:
        further = optional_arrays(self.names, self.conditions).values()
        return self.start, self.expected_rewards, *self.table, *further, *(self.masks or ())

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self.agents)} agents, {len(self.states)} states, "
            f"actions {self.names.action_counts}, observations {self.names.observation_counts}, "
            f"discount {self.discount:.10g}{', estimated' * self.estimated}>"
        )
