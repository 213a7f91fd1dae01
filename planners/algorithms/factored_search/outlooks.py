"""One step as an agent sees it: the factors of its scope, with its teammates averaged out.

Usually they are taken to go on as they do now. A shake gives the agent another *outlook* on them.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.algorithms.factored_search.externalities import externalities
from decpomdp.planners.algorithms.factored_search.frequencies import Frequencies
from decpomdp.planners.scopes import Scope, Scopes

FEW_SLOTS = 12  # in a step. With more, there is less doubt about each, as it adds up in a chain


class Outlook(NamedTuple):
    hope: float = 0.0  # the share of the time at which teammates help; see Frequencies
    focus: int = 0  # they help with one of its rewards: the highest, or the next, and so on
    doubt: float = 0.0  # the share of the time at which they may do anything
    in_unison: bool = False  # whether those of its kind are where it is, and do what it does
    pivotal: bool = False  # whether they bring a sum to any total alike, so that its term counts
    timed: bool = True  # whether it heeds the step, if there is room for that
    narrow: bool = False  # to have room for the step, its largest variable keeps to a corridor
    start_of: int | None = None  # a teammate of its kind, from whose start it sets out


def step_as_seen(
    network: Network,
    scopes: Scopes,
    scope: Scope,
    frequencies: Frequencies,
    discount: float,
    outlook: Outlook,
) -> tuple[dict[int, Factor], list[Factor]]:
    """Return the factors of the slots that a step must fill, in order, and the rewards."""
    seen_as = partial(_renamed, _in_unison(scopes, scope.agent) if outlook.in_unison else {})
    hoped_for = _focus(network, scope, outlook) if outlook.hope else None
    read = () if hoped_for is None else network.rewards[hoped_for].parents
    helped = {*network.ancestors(read, network.drawn)}
    rewards = []
    for number in scope.rewards:
        hope = abs(outlook.hope) * (number == hoped_for)
        rewards.append(frequencies.averaged(seen_as(network.rewards[number]), hope))
    if not (outlook.in_unison or outlook.pivotal):
        rewards += externalities(scopes, scope, frequencies, discount)
    doubt, drawn = outlook.doubt * min(FEW_SLOTS / len(scope.computed), 1) ** 2, {}
    for slot in _needed(network, scope, rewards):
        factor, hope = seen_as(network.drawn[slot]), outlook.hope * (slot in helped)
        if outlook.pivotal and scopes.is_passing(slot):
            # The terms before the agent's make any total, and those after it add nothing.
            size, hope = network.sizes[slot], -1.0
            factor = factor if slot in scope.affected else Factor((), np.full(size, 1 / size))
        drawn[slot] = frequencies.averaged(factor, hope, doubt)
    return drawn, rewards


def _focus(network: Network, scope: Scope, outlook: Outlook) -> int | None:
    """Choose a reward. Agents that share their rewards choose alike, and so meet at one place."""
    highest = {number: network.rewards[number].table.max() for number in scope.rewards}
    ranked = sorted(
        (number for number in highest if highest[number] > 0), key=lambda n: -highest[n]
    )
    return ranked[outlook.focus % len(ranked)] if ranked else None


def _in_unison(scopes: Scopes, agent: int) -> dict[int, int]:
    """Map the actions and the old values of the teammates of an agent's kind to its own."""
    network, mine, slots = scopes.network, scopes.variables[agent], dict[int, int]()
    for other in scopes.of_a_kind[agent]:
        slots[network.action_slots[other]] = network.action_slots[agent]
        for theirs, variable in zip(scopes.variables[other], mine, strict=True):
            if theirs not in mine:
                slots[theirs] = variable
    return slots


def _renamed(slots: dict[int, int], factor: Factor) -> Factor:
    """Let a factor read other slots."""
    parents = [slots.get(parent, parent) for parent in factor.parents]
    if parents == [*factor.parents]:
        return factor
    kept, last = [*dict.fromkeys(parents)], [len(parents)] * (factor.table.ndim - len(parents))
    operands: Any = factor.table, [*map(kept.index, parents), *last], [*range(len(kept)), *last]
    return Factor(tuple(kept), np.einsum(*operands))


def _needed(network: Network, scope: Scope, rewards: list[Factor]) -> list[int]:
    """List the slots that a step must fill, in order."""
    needed = {scope.computed[-1], *(network.next_slots[variable] for variable in scope.variables)}
    needed.update(*(factor.parents for factor in rewards))
    for slot in reversed(scope.computed):
        if slot in needed:
            needed.update(network.drawn[slot].parents)
    return [slot for slot in scope.computed if slot in needed]
