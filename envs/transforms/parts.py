"""The parts of a factored model that have no effect on each other, each as a model of its own.

Agents are in one part if their actions reach the same variable, reward or observation. Variables
that no action reaches, such as the weather, join nobody: each part that needs one has a copy.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import connected_groups
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import Spaces
from decpomdp.policies.graph import Graph


class Part(NamedTuple):
    model: FactoredModel
    teams: list[list[int]]  # the agents of each copy of it in the whole model


def falls_apart(model: FactoredModel) -> bool:
    """Whether a plain model has several parts."""
    return len(model.agents) > 1 and len(_teams(model.network)) > 1


def parts_of(model: FactoredModel, start: Sequence[Graph] | None = None) -> list[Part]:
    """List the distinct parts of a plain model. Its best value is the sum over all copies.

    Parts whose agents have different policies in `start` count as distinct.
    """
    network, parts = model.network, dict[Hashable, Part]()
    causes = _causes(network)
    for agents, rewards in _teams(network):
        piece = _piece(network, causes, agents, [network.rewards[number] for number in rewards])
        graphs = [start[agent] for agent in agents] if start else []
        key = (
            piece.digest,
            *((each.start, each.action.tobytes(), each.next_node.tobytes()) for each in graphs),
        )
        if key not in parts:
            parts[key] = Part(model.changed(declared=piece, scene=None, name=None), [])
        parts[key].teams.append(agents)
    return [*parts.values()]


def _causes(network: Network) -> dict[int, Factor]:
    """Return what each slot depends on, at this step or at earlier ones. Only parents are set."""
    earlier = (
        *enumerate(network.next_slots),
        *zip(network.action_slots, network.observation_slots, strict=True),
    )
    return network.drawn | {slot: Factor((cause,), np.zeros(0)) for slot, cause in earlier}


def _teams(network: Network) -> list[tuple[list[int], list[int]]]:
    """List each part's agents and rewards. The first has the rewards that no action reaches."""
    slots, causes = len(network.sizes), _causes(network)
    causes |= dict(enumerate(network.rewards, slots))
    needed = network.ancestors(
        (*network.action_slots, *range(slots, slots + len(network.rewards))), causes
    )
    children = defaultdict[int, list[int]](list)
    for node in needed:
        for parent in causes[node].parents:
            children[parent].append(node)
    effects = {node: Factor(tuple(listed), np.zeros(0)) for node, listed in children.items()}
    reached = {*network.ancestors(network.action_slots, effects)}
    joined = ((node, *children[node]) for node in reached)
    teams, unreached = [], []
    for group in connected_groups(slots + len(network.rewards), joined):
        agents = [
            node - network.action_slots.start for node in group if node in network.action_slots
        ]
        rewards = [node - slots for node in group if node >= slots]
        if agents:
            teams.append((agents, rewards))
        else:
            unreached += rewards
    teams[0][1].extend(unreached)
    return teams


def _piece(
    network: Network, causes: dict[int, Factor], agents: list[int], rewards: list[Factor]
) -> Network:
    actions = [network.action_slots[agent] for agent in agents]
    needed = network.ancestors(
        (*actions, *(slot for reward in rewards for slot in reward.parents)), causes
    )
    first_new = network.next_slots.start
    variables = sorted(slot - first_new for slot in needed if slot in network.next_slots)
    slots = (*variables, *actions, *(first_new + variable for variable in variables))
    number = {slot: place + (not variables) for place, slot in enumerate(slots)}

    def moved(factors: Iterable[Factor]) -> tuple[Factor, ...]:
        return tuple(
            Factor(tuple(number[slot] for slot in parents), table) for parents, table in factors
        )

    spaces, constant = network.spaces, (Factor((), np.ones(1)),)  # a model needs a variable
    order = sorted(
        range(len(variables)), key=lambda place: network.rank[first_new + variables[place]]
    )
    return Network(
        spaces=Spaces(
            tuple(spaces.agents[agent] for agent in agents),
            tuple(spaces.actions[agent] for agent in agents),
            tuple(spaces.observations[agent] for agent in agents),
        ),
        variables=tuple(network.variables[variable] for variable in variables) or ("constant",),
        values=tuple(network.values[variable] for variable in variables) or (("0",),),
        start=tuple(network.start[variable] for variable in variables) or constant,
        transitions=moved(network.transitions[variable] for variable in variables) or constant,
        observations=moved(network.observations[agent] for agent in agents),
        rewards=moved(rewards),
        order=tuple(order) or (0,),
        start_order=tuple(range(len(variables))) or (0,),
        parts=tuple(network.parts[agent] for agent in agents),
    )
