"""A factored model with first observations, ends or masks, as a plain one that is factored too.

- A forbidden action does what the first allowed one does, as in reduction.py.
- One more variable notes that the episode is over. Nothing is paid from then on.
- First observations, and a start with parents, come from a step before the first. One more variable
  tells that step from the others.
"""

import math
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor
from decpomdp.envs.models.model import Model
from decpomdp.envs.transforms import Transform
from decpomdp.envs.transforms.reduction import LEAST_DISCOUNT, Reduction, Translation
from decpomdp.policies.graph import Graph

BEGUN = "(the episode has begun)"
OVER = "(the episode is over)"


class Named(NamedTuple):
    """A factor as FactoredModel takes it."""

    parents: tuple[str, ...]
    table: Floats


@dataclass(frozen=True)
class FactoredReduction(Reduction[FactoredModel]):
    def restored(self, graphs: Sequence[Graph]) -> tuple[Graph, ...]:
        """Here a graph may have cycles, and any of its edges may be taken."""
        return tuple(
            self.restored_graph(agent, graph)
            if graph.layers is not None
            else self.restored_controller(agent, graph, np.ones(graph.next_node.shape, bool))
            for agent, graph in enumerate(graphs)
        )


_reductions: "weakref.WeakKeyDictionary[FactoredModel, FactoredReduction | str]"
_reductions = weakref.WeakKeyDictionary()


def factored_reduction_of(model: FactoredModel) -> Transform[FactoredModel]:
    """Return the transform to a model whose `network` planners, bounds and values can take."""
    if reason := why_irreducible(model):
        raise DecPomdpError(reason)
    return (
        Transform(model) if model.declared.is_plain else cast(FactoredReduction, _reductions[model])
    )


def why_irreducible(model: Model) -> str | None:
    """Say why a factored model has no plain form, if that is so."""
    if not isinstance(model, FactoredModel) or model.declared.is_plain:
        return None
    if model not in _reductions:
        try:
            _reductions[model] = _reduce(model)
        except DecPomdpError as error:
            _reductions[model] = (
                "on factors, plans and exact values need the start and the masks as parts of the "
                f"step, and that fails here: {error}"
            )
    return reason if isinstance(reason := _reductions[model], str) else None


def _reduce(model: FactoredModel) -> FactoredReduction:
    draft, lead = _Draft(model), int(not model.declared.begins_plainly)
    draft.replace_forbidden_actions()
    draft.add_end()
    if lead:
        draft.add_step_before()
    agents = [_translation(model, agent) for agent in range(len(model.agents))]
    return FactoredReduction(draft.plain_model(), lead, agents)


def _translation(model: FactoredModel, agent: int) -> Translation:
    actions, observations = len(model.actions[agent]), len(model.observations[agent])
    masks = model.masks[agent] if model.masks else np.ones((observations + 1, actions), bool)
    first = 0 if model.has_first_observations else observations
    return Translation(np.arange(actions), _meant(masks), np.arange(observations), first)


def _meant(allowed: np.ndarray) -> np.ndarray:
    """Return [..., action]: the action itself where it is allowed, and else the first that is."""
    return np.where(allowed, np.arange(allowed.shape[-1]), allowed.argmax(axis=-1)[..., None])


class _Draft:
    """The arguments of the plain model. The links of sums are variables like any other."""

    def __init__(self, model: FactoredModel) -> None:
        self.model, self.network = model, model.declared
        network, variables = self.network, self.network.variables
        self.names = (*variables, *model.agents, *(f"{name}'" for name in variables))
        self.sizes = dict(zip(self.names, network.sizes, strict=False))
        self.start = dict(zip(variables, self._named(network.start), strict=True))
        self.transitions = dict(zip(variables, self._named(network.transitions), strict=True))
        self.sensors = self._named(network.observations)
        self.rewards = self._named(network.rewards)
        self.state = [*network.variables[: network.state_size]]

    def plain_model(self) -> FactoredModel:
        network, sensors = self.network, iter(self.sensors)
        observations = {
            agent: [(*next(sensors), names) for names in parts]
            for agent, parts in zip(self.model.agents, network.parts, strict=True)
        }
        actions = dict(zip(self.model.agents, self.model.actions, strict=True))
        return FactoredModel(
            self.start, actions, self.transitions, observations, self.rewards, self.model.discount
        )

    def replace_forbidden_actions(self) -> None:
        legal = zip(self.model.agents, self._named(self.network.legal), strict=False)
        meant = {
            agent: Named((*parents, agent), _meant(table > 0))
            for agent, (parents, table) in legal
            if not table.all()
        }

        def replaced(factor: Named) -> Named:
            for agent in [name for name in factor.parents if name in meant]:
                parents = self._union(factor, meant[agent])
                table = np.take_along_axis(
                    self._spread(factor, parents),
                    self._spread(meant[agent], parents, factor.table.ndim - len(factor.parents)),
                    parents.index(agent),
                )
                factor = Named(parents, table)
            return factor

        self.transitions = {name: replaced(factor) for name, factor in self.transitions.items()}
        self.sensors, self.rewards = [*map(replaced, self.sensors)], [*map(replaced, self.rewards)]

    def add_end(self) -> None:
        """Go through the conditions for an end, in the state from which the step sets out."""
        conditions, before = self._named(self.network.terminal), OVER
        for index, (parents, ends) in enumerate(conditions, 1):
            name = OVER if index == len(conditions) else f"{OVER} by condition {index}"
            is_over = np.stack([ends, np.ones_like(ends)]).astype(int)
            self._add(name, Named((before, *parents), np.eye(2)[is_over]))
            before = f"{name}'"
        if conditions:
            self.state.append(OVER)
            self.rewards = [
                Named((before, *parents), np.stack([table, 0 * table]))
                for parents, table in self.rewards
            ]

    def add_step_before(self) -> None:
        """In that step the variables get their start, and the agents their first observations."""
        network, discount = self.network, self.model.discount
        if discount < LEAST_DISCOUNT:
            raise DecPomdpError(f"the discount is below {LEAST_DISCOUNT:g}")
        self._add(BEGUN, Named((), np.array([0.0, 1.0])))
        for name in self.state:
            first, later = _on_new_values(self.start[name]), self.transitions[name]
            if name in later.parents:  # only its value 0 occurs then, so the others need no spread
                unused = np.broadcast_to(np.eye(1, self.sizes[name])[0], first.table.shape)
                rows = np.stack([first.table, *[unused] * (self.sizes[name] - 1)])
                first = Named((name, *first.parents), rows)
            self.transitions[name] = self._at_first(first, later)
            self.start[name] = Named((), np.eye(1, self.sizes[name])[0])
        read = (slot for factor in network.first_observations for slot in factor.parents)
        for slot in network.ancestors(read, network.drawn):
            if slot in network.link_slots:  # a sum needs a second chain, over the new values
                link = self.transitions[self.names[slot].removesuffix("'")]
                self._add(_new(self.names[slot]).removesuffix("'"), _on_new_values(link))
        firsts = self._named(network.first_observations) or [
            Named((), np.eye(1, sensor.table.shape[-1])[0]) for sensor in self.sensors
        ]
        self.sensors = [*map(self._at_first, map(_on_new_values, firsts), self.sensors)]
        self.rewards = [
            Named((BEGUN, *parents), np.stack([0 * table, table / discount]))
            for parents, table in self.rewards
        ]

    def _add(self, name: str, transition: Named) -> None:
        """Add a variable that starts at 0."""
        self.sizes[name] = self.sizes[f"{name}'"] = size = transition.table.shape[-1]
        self.start[name], self.transitions[name] = Named((), np.eye(1, size)[0]), transition

    def _at_first(self, first: Named, later: Named) -> Named:
        """Join the factors of the step before the first and of the others into one."""
        parents = self._union(later, first)
        tables = np.broadcast_arrays(self._spread(first, parents), self._spread(later, parents))
        return Named((BEGUN, *parents), np.stack(tables))

    def _named(self, factors: Iterable[Factor]) -> list[Named]:
        return [Named(tuple(self.names[slot] for slot in slots), table) for slots, table in factors]

    def _union(self, factor: Named, other: Named) -> tuple[str, ...]:
        added = [name for name in other.parents if name not in factor.parents]
        cells = factor.table.size * math.prod(self.sizes[name] for name in added)
        what = "cells in a factor, once it also reads the parents of a mask or of the start"
        limits.check_size(what, cells, limits.ENTRIES)
        return (*factor.parents, *added)

    def _spread(self, factor: Named, parents: Sequence[str], more_axes: int = 0) -> np.ndarray:
        """Give a table an axis for each of these parents. The new ones have length 1."""
        count, table = len(factor.parents), factor.table
        order = [factor.parents.index(name) for name in parents if name in factor.parents]
        shape = [self.sizes[name] if name in factor.parents else 1 for name in parents]
        moved = table.transpose([*order, *range(count, table.ndim)])
        return moved.reshape((*shape, *table.shape[count:], *[1] * more_axes))


def _new(parent: str) -> str:
    """Name what stands for a parent of the start, in the step before the first."""
    return f"{parent} at the start'" if parent.endswith("'") else f"{parent}'"


def _on_new_values(factor: Named) -> Named:
    return Named(tuple(map(_new, factor.parents)), factor.table)
