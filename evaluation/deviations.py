"""Where a team comes, and where it could come by straying from its policy once.

A step's entries are pairs of a state and a joint node. From an entry that the team reaches, every
allowed joint action is followed; from the others, only the policy's.
"""

from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, distinct_rows, spans, totals
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.tabular import TableModel
from decpomdp.evaluation.teams import Team
from decpomdp.planners.values.agents import AgentStates, GraphAgent, Links, NoExactValue
from decpomdp.planners.values.masks import check_probabilities

MOST_NUMBERS, STEPS_HELD = 20_000_000, 5  # in one array; and so many of those in all steps: 2 GB


class Step(NamedTuple):
    state: Ints
    nodes: Ints
    mass: Floats
    policies: list[Floats]  # [agent][node, action]
    names: list[Ints]  # [agent][node], as the user knows it


class Moves(NamedTuple):
    """The outcomes that a step follows."""

    case: Ints  # entry x joint actions + joint action
    observation: Ints
    probability: Floats
    following: Ints  # the next step's entry


class Opening(NamedTuple):
    """The ways in which an episode can begin."""

    symbols: Ints  # [way, agent]
    entry: Ints
    mass: Floats


class Walk:
    def __init__(self, team: Team) -> None:
        model = self.model = team.model.flatten()
        names, self.machines = model.names, team.agents
        self.most = MOST_NUMBERS * team.effort
        for machine in self.machines:
            machine.check()
        self.links = [*map(Links.of, self.machines, names.action_counts, names.observation_counts)]
        self.time = self.held = 0
        self.live, self.onward = live_actions(model), model.conditions.onward(names, model.table)
        state, symbols, mass = first_symbols(names, model.start, model.conditions.opening)
        acting = model.conditions.non_terminal(names)[state]
        if not acting.any():
            raise DecPomdpError("every episode of this model ends before its first step")
        state, symbols, mass = state[acting], symbols[acting], mass[acting]
        self.minds, nodes = list[AgentStates](), list[Ints]()
        for machine, seen in zip(self.machines, symbols.T, strict=True):
            distinct, which = np.unique(seen, return_inverse=True)
            minds, number = machine.begin(distinct).merged()
            self.minds.append(minds)
            nodes.append(number[which])
        entry, example = distinct_rows([state, *nodes])
        self.opening = Opening(symbols, entry, mass)
        nodes, mass = [own[example] for own in nodes], totals(entry, mass, len(example))
        self._arrive(state[example], nodes, mass, symbols[example])

    def advance(self) -> Moves:
        model, table, step = self.model, self.model.table, self.step
        self.time += 1
        policy = joint_policy(step)
        entry, joint = np.nonzero(self.live[step.state] & ((policy > 0) | (step.mass > 0)[:, None]))
        row = joint * len(model.states) + step.state[entry]
        length = table.first[row + 1] - table.first[row]
        self._hold(length.sum())
        outcome = spans(table.first[row], length)
        goes_on = self.onward[outcome]
        outcome, entry, joint = (
            outcome[goes_on],
            entry.repeat(length)[goes_on],
            joint.repeat(length)[goes_on],
        )
        seen = model.names.observation_parts()[table.observation[outcome]]
        actions = np.unravel_index(joint, model.names.action_counts)
        nodes = [*map(self._follow, range(len(actions)), step.nodes[entry].T, actions, seen.T)]
        following, example = distinct_rows([table.next_state[outcome], *nodes])
        chance = table.probability[outcome]
        mass = totals(following, step.mass[entry] * policy[entry, joint] * chance, len(example))
        self._arrive(
            table.next_state[outcome[example]], [own[example] for own in nodes], mass, seen[example]
        )
        return Moves(entry * policy.shape[1] + joint, table.observation[outcome], chance, following)

    def _follow(self, agent: int, node: Ints, action: Ints, seen: Ints) -> Ints:
        links, machine = self.links[agent], self.machines[agent]
        taken, link = np.unique(links.number(node, action, seen), return_inverse=True)
        if not len(taken):  # every episode has ended
            return link
        check_share(len(taken) * machine.state_size / self.most / STEPS_HELD, self.time)
        self.minds[agent], number = links.follow(
            machine, self.time, self.minds[agent], taken
        ).merged()
        return number[link]

    def _arrive(self, state: Ints, nodes: Any, mass: Floats, seen: Ints) -> None:
        self._hold(len(state) * self.model.names.joint_actions)
        policies = [own.probabilities for own in self.minds]
        for agent, (policy, node) in enumerate(zip(policies, nodes, strict=True)):
            check_probabilities(self.model, agent, seen[mass > 0, agent], policy[node[mass > 0]])
        names = [*map(_names, self.machines, self.minds)]
        self.step = Step(state, np.column_stack(nodes), mass, policies, names)

    def _hold(self, numbers: int) -> None:
        self.held += numbers
        check_share(max(numbers, self.held / STEPS_HELD) / self.most, self.time)


def _names(machine: Any, minds: AgentStates) -> Ints:
    return (
        minds.memory[0] if isinstance(machine, GraphAgent) else np.arange(len(minds.probabilities))
    )


def live_actions(model: TableModel) -> Any:
    """[state, joint action] whether it is allowed."""
    return model.conditions.live_rows(model.names).reshape(-1, len(model.states)).T


def joint_policy(step: Step, without: int | None = None) -> Floats:
    """[entry, joint action]. The agent that is left out takes every action with certainty."""
    chance = np.ones((len(step.state), 1))
    for agent, (policy, node) in enumerate(zip(step.policies, step.nodes.T, strict=True)):
        own = np.ones((1, policy.shape[1])) if agent == without else policy[node]
        chance = (chance[:, :, None] * own[:, None]).reshape(
            len(node), chance.shape[1] * policy.shape[1]
        )
    return chance


def check_share(share: float, step: int) -> None:
    if share > 1:
        raise NoExactValue(
            f"there are too many states and histories to analyse at step {step}. A shorter "
            "horizon, deterministic=True or more effort would help; record works at any size"
        )
