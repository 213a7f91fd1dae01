"""The actions that each observation allows, found from the factors without listing states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Flags
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.conditions import Masks, describe_symbol
from decpomdp.envs.models.factored.network import Factor, Network


def masks_of(network: Network) -> Masks | None:
    """Return each agent's masks, and refuse a model in which an observation may leave them open.

    A symbol that cannot occur allows all actions.
    """
    if not network.legal:
        return None
    return tuple(_masks(network, agent) for agent in range(len(network.legal)))


def _masks(network: Network, agent: int) -> Flags:
    parents, table = network.legal[agent]
    allowed, parts = table.reshape(-1, table.shape[-1]) > 0, network.part_slots[agent]
    possible = np.zeros((network.spaces.observation_counts[agent] + 1, len(allowed)), bool)
    if allowed.all():
        return np.ones((len(possible), allowed.shape[1]), bool)
    new = [network.next_slots[variable] for variable in parents]
    possible[:-1] = _together(network, network.drawn, [*parts, *new]).reshape(-1, len(allowed))
    at_start = network.drawn_at_start | network.seen_at_start
    if network.first_observations:
        possible[:-1] |= _together(network, at_start, [*parts, *parents]).reshape(-1, len(allowed))
    else:
        possible[-1] = _together(network, at_start, parents).ravel()
    sometimes, always = possible @ allowed, ~(possible @ ~allowed)
    for symbol, action in np.argwhere(sometimes & ~always)[:1]:
        spaces, names = network.spaces, ", ".join(network.variables[slot] for slot in parents)
        raise DecPomdpError(
            f"whether {spaces.agents[agent]} may take '{spaces.actions[agent][action]}' is open "
            f"when {describe_symbol(spaces, agent, symbol)}. What an agent may do must follow from "
            f"its latest observation. So let that tell it about {names} after the step, with a "
            "prime, and let any first observation tell it too"
        )
    return np.asarray(always)


def _together(network: Network, factors: Mapping[int, Factor], slots: Sequence[int]) -> Flags:
    """Flag the slots' values that can occur together. A sum may have any total."""
    from opt_einsum import contract

    operands: list[Any] = [np.ones(()), []]
    for slot in network.ancestors(slots, factors, through_sums=False):
        operands += [np.ones(network.sizes[slot]), [slot]]
        if slot in factors and slot not in network.link_slots:
            operands += [(factors[slot].table > 0).astype(float), [*factors[slot].parents, slot]]
    return np.asarray(contract(*operands, [*slots], optimize="greedy") > 0)
