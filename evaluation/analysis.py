"""analyse: a policy's occupancies, beliefs and true action values, which only a model can give.

An entry is a pair of a state and a joint node. A forward pass lists each step's entries: those that
the team reaches, and those that it could reach by straying from its policy once. From the first
kind every allowed joint action is followed, and from the second only the policy's. A backward pass
then gives their values.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from decpomdp.core.arrays import Floats, Ints, distinct_rows, spans, totals
from decpomdp.core.errors import DecPomdpError, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.consistency import check_consistency
from decpomdp.evaluation.teams import Team, team_of
from decpomdp.planners.values.agents import AgentStates, GraphAgent, Links, NoExactValue
from decpomdp.planners.values.masks import check_probabilities

MOST_ARRAY_NUMBERS = 20_000_000
MOST_FULL_ARRAYS = 5  # all steps together hold as much as so many of the largest arrays: 2 GB


class OccupancyValues(NamedTuple):
    """The pairs of a state and a joint node that the team reaches at one step, one in each row."""

    state: Ints
    nodes: Ints  # [row, agent]
    probability: Floats
    value: Floats
    action_values: Floats  # [row, first agent's action, second agent's action, ...]


class AgentValues(NamedTuple):
    """What one agent can expect at one step, with a row for each node or each history."""

    node: Ints
    probability: Floats  # that an episode comes here
    beliefs: Floats  # [row, state]
    policy: Floats  # [row, action]
    value: Floats
    action_values: Floats  # [row, action]
    observations: Ints | None = None  # of a history: [row, step], from the start symbol on
    actions: Ints | None = None  # [row, step], those that it took


def analyse(
    model: Model | FilePath, policy: Any, horizon: int | None = None, **options: Any
) -> "Analysis":
    """Find a policy's true action values, beliefs and occupancies.

    Args:
        model: A model, a built-in problem's name or a model file.
        policy: Anything that `evaluate` takes. A callable needs `deterministic=True`.
        horizon: The number of steps. By default it is the policy's.
        **options: As for `evaluate`.

    Returns:
        An Analysis, with `value`, `states`, `histories(agent, step)`, `nodes(agent, step)` and
        `occupancy(step)`.

    Example:
        >>> listen = decpomdp.FiniteMemory(lambda step, observations: [1, 0, 0])
        >>> histories = decpomdp.analyse("tiger", listen, 2).histories("agent_0", step=1)
        >>> histories.beliefs.round(2).tolist()
        [[0.85, 0.15], [0.15, 0.85]]
    """
    team = team_of(as_model(model), policy, horizon, **options)
    analysis = Analysis(team)
    check_consistency(team, None)
    return analysis


class Analysis:
    """A policy's values at each step. Steps count from 0.

    A value is the expected return from its step on, discounted to that step. An action's value is
    that of taking it once, and following the policy afterwards. It is NaN if the action is
    forbidden, or if the policy would later take a forbidden one.
    """

    value: float
    estimated: bool  # whether the model is, so that these values hold for it and not for its env
    states: Floats  # [step, state] the probability of acting there

    def __init__(self, team: Team) -> None:
        self._model = team.model.flatten()
        self._limit = MOST_ARRAY_NUMBERS * team.effort
        forward = _EntryForwardPass(team)
        self.estimated = team.model.estimated
        self._starts = forward.starts
        self._entries = [forward.entries]
        self._transitions = list[_EntryTransitions]()
        for _ in range(check_horizon(team.horizon) - 1):
            self._transitions.append(forward.advance())
            self._entries.append(forward.entries)
        self._action_values, self._values = self._backward_pass()
        self.value = float(self._entries[0].mass @ self._values[0])
        count = len(self._model.states)
        self.states = np.array([totals(step.state, step.mass, count) for step in self._entries])

    def occupancy(self, step: int) -> OccupancyValues:
        """The states and joint nodes, with the values that a centralised critic should learn."""
        entries = self._entries[self._checked_step(step)]
        rows = np.flatnonzero(entries.mass)
        nodes = np.column_stack([*map(np.take, entries.node_labels, entries.nodes[rows].T)])
        table = self._action_values[step][rows].reshape(-1, *self._model.names.action_counts)
        return OccupancyValues(
            entries.state[rows], nodes, entries.mass[rows], self._values[step][rows], table
        )

    def nodes(self, agent: int | str, step: int) -> AgentValues:
        """The agent's nodes. A Policy's are numbered as in its file, and others anew each step."""
        agent = self._agent_index(agent)
        entries = self._entries[self._checked_step(step)]
        rows = np.flatnonzero(entries.mass)
        distinct, which = np.unique(entries.nodes[rows, agent], return_inverse=True)
        weights = csr_array((entries.mass[rows], (which, rows)), (len(distinct), len(entries.mass)))
        return self._agent_values(agent, step, weights)

    def histories(self, agent: int | str, step: int) -> AgentValues:
        """The agent's histories, with the values that its own critic should learn."""
        agent = self._agent_index(agent)
        symbols, entry, mass = self._starts
        first, which = np.unique(symbols[:, agent], return_inverse=True)
        weights = csr_array((mass, (which, entry)), (len(first), len(self._entries[0].mass)))
        observations, actions = first[:, None], np.zeros((len(first), 0), np.int64)
        count = len(self._model.observations[agent])
        for earlier in range(self._checked_step(step)):
            flow = self._flow(agent, earlier)
            size = len(self._entries[earlier + 1].mass)
            _check_limit(np.diff(flow.indptr)[weights.indices].sum() / self._limit, earlier + 1)
            onward = (weights @ flow).tocoo()
            link, entry = np.divmod(onward.col, max(size, 1))
            row, example = distinct_rows([onward.row, link])
            weights = csr_array((onward.data, (row, entry)), (len(example), size))
            past = onward.row[example]
            action, observation = np.divmod(link[example], count)
            observations = np.c_[observations[past], observation]
            actions = np.c_[actions[past], action]
        values = self._agent_values(agent, step, weights)
        return values._replace(observations=observations, actions=actions)

    def _backward_pass(self) -> tuple[list[Floats], list[Floats]]:
        """Each step's action values as [entry, joint action], and its values as [entry]."""
        model = self._model
        action_values, values = list[Floats](), list[Floats]()
        rewards = np.where(_allowed_actions(model), model.expected_rewards.T, np.nan)
        for entries, transitions in zip(
            self._entries[::-1], [None, *self._transitions[::-1]], strict=True
        ):
            table = rewards[entries.state]
            if transitions is not None:
                onward = transitions.probability * values[-1][transitions.next_entry]
                future = totals(transitions.source, onward, table.size)
                table += model.discount * future.reshape(table.shape)
            action_values.append(table)
            values.append(_weighted(_joint_policy(entries), table).sum(axis=1))
        return action_values[::-1], values[::-1]

    def _flow(self, agent: int, step: int) -> csr_array:
        """The policy's probabilities, as [entry, (agent's action, its observation, next entry)]."""
        names = self._model.names
        entries, transitions = self._entries[step], self._transitions[step]
        chance = _joint_policy(entries).ravel()[transitions.source] * transitions.probability
        entry, joint = np.divmod(transitions.source, names.joint_actions)
        action = np.unravel_index(joint, names.action_counts)[agent]
        count = names.observation_counts[agent]
        link = action * count + names.observation_parts()[transitions.observation, agent]
        size = len(self._entries[step + 1].mass)
        shape = (len(entries.mass), names.action_counts[agent] * count * size)
        flow = csr_array((chance, (entry, link * size + transitions.next_entry)), shape)
        flow.eliminate_zeros()
        return flow

    def _agent_values(self, agent: int, step: int, weights: csr_array) -> AgentValues:
        """Average over the entries. `weights` is the probability of each [row, entry]."""
        entries = self._entries[step]
        names = self._model.names
        _check_limit(weights.shape[0] * len(names.states) / self._limit / MOST_FULL_ARRAYS, step)
        table = _weighted(_joint_policy(entries, without=agent), self._action_values[step])
        table = np.moveaxis(table.reshape(-1, *names.action_counts), agent + 1, 1)
        table = table.sum(axis=tuple(range(2, table.ndim)))
        entry = np.arange(len(entries.state))
        states = csr_array(
            (np.ones(len(entry)), (entry, entries.state)), (len(entry), len(names.states))
        )
        node = entries.nodes[weights.indices[weights.indptr[:-1]], agent]
        chance = weights.sum(axis=1)
        return AgentValues(
            node=entries.node_labels[agent][node],
            probability=chance,
            beliefs=(weights @ states).toarray() / chance[:, None],
            policy=entries.policies[agent][node],
            value=weights @ self._values[step] / chance,
            action_values=weights @ table / chance[:, None],
        )

    def _checked_step(self, step: int) -> int:
        return whole_number("step", step, 0, len(self._entries) - 1)

    def _agent_index(self, agent: int | str) -> int:
        agents = self._model.agents
        if not isinstance(agent, str):
            return whole_number("agent", agent, 0, len(agents) - 1)
        if agent not in agents:
            raise unknown("agent", agent, agents)
        return agents.index(agent)


class _StepEntries(NamedTuple):
    state: Ints
    nodes: Ints  # [entry, agent]
    mass: Floats  # 0 where only a team that strays can come
    policies: list[Floats]  # [agent][node, action]
    node_labels: list[Ints]  # [agent][node] its number as the user knows it


class _EntryTransitions(NamedTuple):
    source: Ints  # entry * joint actions + joint action
    observation: Ints
    probability: Floats
    next_entry: Ints


class _EpisodeStarts(NamedTuple):
    symbols: Ints  # [start, agent]
    entry: Ints
    mass: Floats


class _EntryForwardPass:
    def __init__(self, team: Team) -> None:
        model = self.model = team.model.flatten()
        names = model.names
        self.agents = team.agents
        self.limit = MOST_ARRAY_NUMBERS * team.effort
        for agent in self.agents:
            agent.check()
        self.links = [*map(Links.of, self.agents, names.action_counts, names.observation_counts)]
        self.step = self.numbers_held = 0
        self.allowed = _allowed_actions(model)
        self.onward = model.conditions.onward(names, model.table)
        state, symbols, mass = first_symbols(names, model.start, model.conditions.opening)
        acting = model.conditions.non_terminal(names)[state]
        if not acting.any():
            raise DecPomdpError("every episode of this model ends before its first step")
        state, symbols, mass = state[acting], symbols[acting], mass[acting]
        self.agent_states, nodes = list[AgentStates](), list[Ints]()
        for agent, observations in zip(self.agents, symbols.T, strict=True):
            distinct, which = np.unique(observations, return_inverse=True)
            agent_states, node_of = agent.begin(distinct).merged()
            self.agent_states.append(agent_states)
            nodes.append(node_of[which])
        entry, example = distinct_rows([state, *nodes])
        self.starts = _EpisodeStarts(symbols, entry, mass)
        nodes = [node[example] for node in nodes]
        mass = totals(entry, mass, len(example))
        self._set_entries(state[example], nodes, mass, symbols[example])

    def advance(self) -> _EntryTransitions:
        """Move `entries` on by one step, and return the transitions that lead there."""
        model, table, entries = self.model, self.model.table, self.entries
        self.step += 1
        policy = _joint_policy(entries)
        followed = self.allowed[entries.state] & ((policy > 0) | (entries.mass > 0)[:, None])
        entry, joint = np.nonzero(followed)
        row = joint * len(model.states) + entries.state[entry]
        length = table.first[row + 1] - table.first[row]
        self._reserve(length.sum())
        outcome = spans(table.first[row], length)
        goes_on = self.onward[outcome]
        outcome = outcome[goes_on]
        entry, joint = entry.repeat(length)[goes_on], joint.repeat(length)[goes_on]
        seen = model.names.observation_parts()[table.observation[outcome]]
        actions = np.unravel_index(joint, model.names.action_counts)
        nodes = [*map(self._follow, range(len(actions)), entries.nodes[entry].T, actions, seen.T)]
        next_entry, example = distinct_rows([table.next_state[outcome], *nodes])
        chance = table.probability[outcome]
        mass = totals(next_entry, entries.mass[entry] * policy[entry, joint] * chance, len(example))
        next_state = table.next_state[outcome[example]]
        self._set_entries(next_state, [node[example] for node in nodes], mass, seen[example])
        source = entry * policy.shape[1] + joint
        return _EntryTransitions(source, table.observation[outcome], chance, next_entry)

    def _follow(self, index: int, node: Ints, action: Ints, observation: Ints) -> Ints:
        """One agent's next nodes."""
        links, agent = self.links[index], self.agents[index]
        distinct, link = np.unique(links.number(node, action, observation), return_inverse=True)
        if not len(distinct):  # every episode has ended
            return link
        _check_limit(len(distinct) * agent.state_size / self.limit / MOST_FULL_ARRAYS, self.step)
        next_states = links.follow(agent, self.step, self.agent_states[index], distinct)
        self.agent_states[index], next_node = next_states.merged()
        return next_node[link]

    def _set_entries(self, state: Ints, nodes: Any, mass: Floats, seen: Ints) -> None:
        self._reserve(len(state) * self.model.names.joint_actions)
        policies = [states.probabilities for states in self.agent_states]
        for agent, (policy, node) in enumerate(zip(policies, nodes, strict=True)):
            check_probabilities(self.model, agent, seen[mass > 0, agent], policy[node[mass > 0]])
        labels = [*map(_node_labels, self.agents, self.agent_states)]
        self.entries = _StepEntries(state, np.column_stack(nodes), mass, policies, labels)

    def _reserve(self, numbers: int) -> None:
        self.numbers_held += numbers
        _check_limit(max(numbers, self.numbers_held / MOST_FULL_ARRAYS) / self.limit, self.step)


def _node_labels(agent: Any, states: AgentStates) -> Ints:
    return (
        states.memory[0] if isinstance(agent, GraphAgent) else np.arange(len(states.probabilities))
    )


def _allowed_actions(model: TableModel) -> Any:
    """Flags as [state, joint action]."""
    return model.conditions.live_rows(model.names).reshape(-1, len(model.states)).T


def _joint_policy(entries: _StepEntries, without: int | None = None) -> Floats:
    """Probabilities as [entry, joint action]. Each action of the agent `without` counts as 1."""
    joint = np.ones((len(entries.state), 1))
    for agent, (policy, node) in enumerate(zip(entries.policies, entries.nodes.T, strict=True)):
        factor = np.ones((1, policy.shape[1])) if agent == without else policy[node]
        shape = (len(node), joint.shape[1] * policy.shape[1])
        joint = (joint[:, :, None] * factor[:, None]).reshape(shape)
    return joint


def _weighted(chance: Floats, values: Floats) -> Floats:
    """Their product, in which an action that is never taken counts as 0 even if it is NaN."""
    return np.where(chance > 0, chance * values, 0)


def _check_limit(share: float, step: int) -> None:
    if share > 1:
        raise NoExactValue(
            f"there are too many states and histories to analyse at step {step}. A shorter "
            "horizon, deterministic=True or more effort would help; record works at any size"
        )
