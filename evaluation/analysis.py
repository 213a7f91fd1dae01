"""What only a model can tell about a policy: occupancies, beliefs and true action values.

They come from a backward pass over the entries that deviations.py lists.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from decpomdp.core.arrays import Floats, Ints, distinct_rows, totals
from decpomdp.core.errors import unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.deviations import (
    MOST_NUMBERS,
    STEPS_HELD,
    Moves,
    Walk,
    check_share,
    joint_policy,
    live_actions,
)
from decpomdp.evaluation.teams import Team, team_of
from decpomdp.evaluation.witness import check_by_episodes


class Entries(NamedTuple):
    """The pairs of a state and a joint node that the team reaches at one step, one in each row."""

    state: Ints
    nodes: Ints  # [row, agent]
    probability: Floats
    value: Floats
    action_values: Floats  # [row, first agent's action, second agent's action, ...]


class Outlook(NamedTuple):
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
    """The policy and the options are as for evaluate, and a callable must be deterministic."""
    team = team_of(as_model(model), policy, horizon, **options)
    analysis = Analysis(team)
    check_by_episodes(team, None)
    return analysis


class Analysis:
    """Steps count from 0. A value is the expected return from its step on, discounted to that step.

    An action's value is that of taking it once, and following the policy afterwards. It is NaN if
    the action is forbidden, or if the policy would later take a forbidden one.
    """

    value: float
    estimated: bool  # whether the model is, so that these values hold for it and not for its env
    states: Floats  # [step, state] the probability of acting there

    def __init__(self, team: Team) -> None:
        self._model, self._most = team.model.flatten(), MOST_NUMBERS * team.effort
        walk, self.estimated = Walk(team), team.model.estimated
        self._opening, self._steps, self._moves = walk.opening, [walk.step], list[Moves]()
        for _ in range(check_horizon(team.horizon) - 1):
            self._moves.append(walk.advance())
            self._steps.append(walk.step)
        self._action_values, self._values = self._backed_up()
        self.value = float(self._steps[0].mass @ self._values[0])
        count = len(self._model.states)
        self.states = np.array([totals(own.state, own.mass, count) for own in self._steps])

    def occupancy(self, step: int) -> Entries:
        """With the values that a centralised critic should learn."""
        own = self._steps[self._checked(step)]
        rows = np.flatnonzero(own.mass)
        nodes = np.column_stack([*map(np.take, own.names, own.nodes[rows].T)])
        table = self._action_values[step][rows].reshape(-1, *self._model.names.action_counts)
        return Entries(own.state[rows], nodes, own.mass[rows], self._values[step][rows], table)

    def nodes(self, agent: int | str, step: int) -> Outlook:
        """A Policy's nodes are numbered in the order of its file; others' anew at each step."""
        agent, own = self._number(agent), self._steps[self._checked(step)]
        rows = np.flatnonzero(own.mass)
        distinct, which = np.unique(own.nodes[rows, agent], return_inverse=True)
        return self._outlook(
            agent, step, csr_array((own.mass[rows], (which, rows)), (len(distinct), len(own.mass)))
        )

    def histories(self, agent: int | str, step: int) -> Outlook:
        """With the values that the agent's own critic should learn."""
        agent, (symbols, entry, mass) = self._number(agent), self._opening
        first, which = np.unique(symbols[:, agent], return_inverse=True)
        weights = csr_array((mass, (which, entry)), (len(first), len(self._steps[0].mass)))
        seen, done = first[:, None], np.zeros((len(first), 0), np.int64)
        count = len(self._model.observations[agent])
        for earlier in range(self._checked(step)):
            flow, size = self._flow(agent, earlier), len(self._steps[earlier + 1].mass)
            check_share(np.diff(flow.indptr)[weights.indices].sum() / self._most, earlier + 1)
            onward = (weights @ flow).tocoo()
            link, entry = np.divmod(onward.col, max(size, 1))
            row, example = distinct_rows([onward.row, link])
            weights = csr_array((onward.data, (row, entry)), (len(example), size))
            past, (action, latest) = onward.row[example], np.divmod(link[example], count)
            seen, done = np.c_[seen[past], latest], np.c_[done[past], action]
        return self._outlook(agent, step, weights)._replace(observations=seen, actions=done)

    def _backed_up(self) -> tuple[list[Floats], list[Floats]]:
        model, action_values, values = self._model, list[Floats](), list[Floats]()
        rewards = np.where(live_actions(model), model.expected_rewards.T, np.nan)
        for step, moves in zip(self._steps[::-1], [None, *self._moves[::-1]], strict=True):
            table = rewards[step.state]
            if moves is not None:
                future = totals(
                    moves.case, moves.probability * values[-1][moves.following], table.size
                )
                table += model.discount * future.reshape(table.shape)
            action_values.append(table)
            values.append(_weighted(joint_policy(step), table).sum(axis=1))
        return action_values[::-1], values[::-1]

    def _flow(self, agent: int, step: int) -> csr_array:
        """[entry, (the agent's action, its observation, next entry)] under the policy."""
        names, own, moves = self._model.names, self._steps[step], self._moves[step]
        chance = joint_policy(own).ravel()[moves.case] * moves.probability
        entry, joint = np.divmod(moves.case, names.joint_actions)
        action, count = (
            np.unravel_index(joint, names.action_counts)[agent],
            names.observation_counts[agent],
        )
        link = action * count + names.observation_parts()[moves.observation, agent]
        size = len(self._steps[step + 1].mass)
        shape = (len(own.mass), names.action_counts[agent] * count * size)
        flow = csr_array((chance, (entry, link * size + moves.following)), shape)
        flow.eliminate_zeros()
        return flow

    def _outlook(self, agent: int, step: int, weights: csr_array) -> Outlook:
        """`weights` is [row, entry], the probability of both."""
        own, names = self._steps[step], self._model.names
        check_share(weights.shape[0] * len(names.states) / self._most / STEPS_HELD, step)
        table = _weighted(joint_policy(own, without=agent), self._action_values[step])
        table = np.moveaxis(table.reshape(-1, *names.action_counts), agent + 1, 1)
        table = table.sum(axis=tuple(range(2, table.ndim)))
        entries = np.arange(len(own.state))
        states = csr_array(
            (np.ones(len(entries)), (entries, own.state)), (len(entries), len(names.states))
        )
        node, chance = own.nodes[weights.indices[weights.indptr[:-1]], agent], weights.sum(axis=1)
        return Outlook(
            node=own.names[agent][node],
            probability=chance,
            beliefs=(weights @ states).toarray() / chance[:, None],
            policy=own.policies[agent][node],
            value=weights @ self._values[step] / chance,
            action_values=weights @ table / chance[:, None],
        )

    def _checked(self, step: int) -> int:
        return whole_number("step", step, 0, len(self._steps) - 1)

    def _number(self, agent: int | str) -> int:
        agents = self._model.agents
        if not isinstance(agent, str):
            return whole_number("agent", agent, 0, len(agents) - 1)
        if agent not in agents:
            raise unknown("agent", agent, agents)
        return agents.index(agent)


def _weighted(chance: Floats, values: Floats) -> Floats:
    """What is never taken does not count, even if it is NaN."""
    return np.where(chance > 0, chance * values, 0)
