"""Finite stochastic controllers as arrays: the one form in which policies are evaluated.

A policy graph, the random policy and a learned policy with a finite memory all become these.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.planners.kernels.types import Floats, Ints
from decpomdp.policies.policy import Policy


class Automaton(NamedTuple):
    """One agent's controller. It starts at node 0."""

    probability: Floats  # [node, action]
    next_node: Ints  # [node, action, observation]
    first: Ints | None = None  # [step + 1] where each step's nodes begin, if it has layers


class Team(NamedTuple):
    """All agents' automata in one numbering, padded to the most actions and observations."""

    start: Ints  # [agent]
    probability: Floats
    next_node: Ints


def uniform(actions: int, observations: int) -> Automaton:
    return Automaton(
        np.full((1, actions), 1 / actions), np.zeros((1, actions, observations), np.int64)
    )


def from_policy(policy: Policy, agent: int) -> Automaton:
    width, action, next_node = (part[:, agent] for part in policy.graph)
    actions, observations = len(policy.actions[agent]), len(policy.observations[agent])
    first = np.append(0, width.cumsum())
    step, node = np.nonzero(np.arange(action.shape[1]) < width[:, None])
    edges = (first[step + 1, None] + next_node[step, node, :observations]) % first[-1]
    probability = (action[step, node, None] == np.arange(actions)).astype(np.float64)
    return Automaton(
        probability, np.broadcast_to(edges[:, None], (len(step), actions, observations)), first
    )


def from_steps(probabilities: Sequence[Floats], edges: Sequence[Ints]) -> Automaton:
    """Join layers whose edges count from the start of the next layer. The last one's are 0."""
    first = np.cumsum([0, *map(len, probabilities)])
    shifted = [own + begin for own, begin in zip(edges, first[1:] % first[-1], strict=True)]
    return Automaton(np.concatenate(probabilities), np.concatenate(shifted), first)


def team_of(automata: Sequence[Automaton]) -> Team:
    first = np.cumsum([0, *(len(own.probability) for own in automata)])
    shape = (first[-1], *np.max([own.next_node.shape[1:] for own in automata], axis=0))
    team = Team(first[:-1], np.zeros(shape[:2]), np.zeros(shape, np.int64))
    for own, begin in zip(automata, team.start, strict=True):
        nodes, actions, observations = own.next_node.shape
        team.probability[begin : begin + nodes, :actions] = own.probability
        np.add(
            own.next_node, begin, out=team.next_node[begin : begin + nodes, :actions, :observations]
        )
    return team
