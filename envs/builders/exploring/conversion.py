"""Turning state graphs into models: one for planning, and one from the held-out trials."""

import itertools
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from decpomdp.envs.builders.exploring.explorer import Explorer
from decpomdp.envs.builders.exploring.records import ActionTuple, OutcomeCounts, Successor
from decpomdp.envs.builders.exploring.state_graph import StateGraph, StateNode
from decpomdp.envs.builders.exploring.stepping import EnvStepper
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.native import Native
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.trials import Trials
from decpomdp.envs.models.values import text_of
from decpomdp.envs.wrappers import wrappers_of


def native_values(graph: StateGraph, stepper: EnvStepper) -> Native:
    """Collect the env's agents, actions and observations, in the order of the model's indices."""
    observations = tuple(
        tuple(graph.observations[agent, name] for name in names)
        for agent, names in enumerate(_observation_names(graph))
    )
    driver = stepper.driver
    return Native(
        driver.agents,
        stepper.actions,
        observations,
        stepper.team_reward,
        driver.turns,
        wrappers_of(driver.env),
        stepper.single_agent,
    )


def planning_model(graph: StateGraph, native: Native) -> TableModel:
    """Build the model whose probabilities are the graph's frequencies."""
    action_names = [[*map(text_of, actions)] for actions in native.actions]
    action_indices = _indices(action_names)
    starts: dict[StateNode, dict[tuple[str, ...], int]] = defaultdict(dict)
    for start, stats in graph.starts.items():
        starts[graph.nodes[start.state]][start.observations] = stats.count
    states_with_key = Counter(state.key for state in graph.nodes)

    def outcomes(node: StateNode, actions: tuple[str, ...]) -> Iterator[Result]:
        counts = node.rows[tuple(map(operator.getitem, action_indices, actions))]
        trials = counts.trials
        for (state, observations), stats in counts.items():
            yield graph.nodes[state], observations, stats.count / trials, stats.mean_reward

    def legal(node: StateNode, agent: int) -> list[str]:
        return [action_names[agent][action] for action in graph.allowed(node.state, agent)]

    def state_name(node: StateNode) -> str:
        key = node.state.key  # states that differ only in their masks share it
        return f"{key} ({node.index})" if states_with_key[key] > 1 else key

    model = Model.from_rules(
        _normalised({node: sum(counts.values()) for node, counts in starts.items()}),
        outcomes,
        actions=action_names,
        observations=_observation_names(graph),
        first_observations=lambda node: _normalised(starts[node]),
        terminal=lambda node: not node.rows,
        legal=legal,
        agents=native.agents,
        state_name=state_name,
        max_states=graph.max_states,
    )
    return model.changed(native=native, horizon=graph.horizon)


def held_out_model(held_out: Explorer, planning: TableModel) -> TableModel:
    """Build the model of the held-out trials, in the planning model's actions and observations."""
    return _HeldOutBuilder(held_out, planning).build()


class _HeldOutState(NamedTuple):
    node: StateNode
    seemingly_allowed: tuple[tuple[int, ...], ...]  # [agent] the actions, going by its observation


class _HeldOutBuilder:
    """Reads the held-out graph as native controllers of the planning model would meet it.

    An observation that the planning model lacks counts as the nearest that it has. Where the env
    then forbids an action that seemed allowed, the first allowed one is taken.
    """

    def __init__(self, explorer: Explorer, planning: TableModel) -> None:
        self.explorer = explorer
        self.graph = explorer.graph
        self.planning = planning
        self.spaces = planning.spaces
        self._action_indices = _indices(planning.actions)
        self._translated = cache(self._translate)

    def build(self) -> TableModel:
        starts: dict[_HeldOutState, Counter[tuple[str, ...]]] = defaultdict(Counter)
        for start, stats in self.graph.starts.items():
            state, observations = self._translated(start)
            starts[state][observations] += stats.count
        states: list[_HeldOutState] = []  # from_rules names each once, in the model's order

        def state_name(state: _HeldOutState) -> str:
            states.append(state)
            return str(len(states) - 1)

        def legal(state: _HeldOutState, agent: int) -> list[str]:
            return [self.spaces.actions[agent][action] for action in state.seemingly_allowed[agent]]

        model = Model.from_rules(
            _normalised({state: counts.total() for state, counts in starts.items()}),
            self._outcomes,
            actions=self.spaces.actions,
            observations=self.spaces.observations,
            first_observations=lambda state: _normalised(starts[state]),
            terminal=lambda state: not state.node.rows,
            legal=legal,
            agents=self.spaces.agents,
            state_name=state_name,
            max_states=2 * self.graph.max_states,
        )
        return model.changed(trials=self._trials(states))

    def _outcomes(self, state: _HeldOutState, actions: tuple[str, ...]) -> Iterator[Result]:
        """List a step's outcomes, each with two rewards that have the trials' mean and variance."""
        counts = self._row(state, tuple(map(operator.getitem, self._action_indices, actions)))
        trials = counts.trials
        for successor, stats in counts.items():
            next_state, observations = self._translated(successor)
            deviation = math.sqrt(stats.squared_deviations / stats.count)
            for reward in (stats.mean_reward - deviation, stats.mean_reward + deviation):
                yield next_state, observations, stats.count / trials / 2, reward

    def _row(self, state: _HeldOutState, joint_action: ActionTuple) -> OutcomeCounts:
        taken = []
        for agent, action in enumerate(joint_action):
            allowed = self.graph.allowed(state.node.state, agent)
            taken.append(action if action in allowed else allowed[0])
        return state.node.rows[tuple(taken)]

    def _translate(self, successor: Successor) -> tuple[_HeldOutState, tuple[str, ...]]:
        """Return a successor's state, and the observations that the agents take it to show."""
        node, masks = self.graph.nodes[successor.state], self.planning.masks
        observations, seemingly_allowed = [], []
        for agent, text in enumerate(successor.observations):
            lookup = self.planning.native_values.observation_lookups[agent]
            value = self.graph.observations[agent, text]
            if (index := lookup.find(value)) is None:
                index = lookup.nearest(value)
            observations.append(self.spaces.observations[agent][index])
            actions = range(self.spaces.action_counts[agent])
            allowed = np.flatnonzero(masks[agent][index]).tolist() if masks else actions
            seemingly_allowed.append(tuple(allowed))
        state = _HeldOutState(node, tuple(seemingly_allowed) if node.rows else ())
        return state, tuple(observations)

    def _trials(self, states: list[_HeldOutState]) -> Trials:
        """Count the trials behind each row of the model's table, and behind the reset."""
        rows = len(states) * self.spaces.joint_actions
        made, unmet = np.zeros(rows + 1), np.zeros(rows + 1)
        for index, state in enumerate(states):
            if not state.node.rows:
                continue
            for joint_action in itertools.product(*state.seemingly_allowed):
                joint_index = np.ravel_multi_index(joint_action, self.spaces.action_counts)
                row = joint_index * len(states) + index
                counts = self._row(state, joint_action)
                if self.explorer.may_be_random(counts) or counts.varies:
                    made[row] = counts.trials
                unmet[row] = self._unmet_share(counts)
        starts = self.graph.starts
        if starts.used_rng or starts.varies:
            made[-1] = starts.trials
        unmet[-1] = self._unmet_share(starts)
        lowest, highest = self.explorer.runner.reward_range
        return Trials(made, unmet, highest - lowest)

    def _unmet_share(self, counts: OutcomeCounts) -> float:
        """The share of trials after which the team acts on an observation that the model lacks."""
        unmet = 0
        for successor, stats in counts.items():
            state, observations = self._translated(successor)
            if state.node.rows and observations != successor.observations:
                unmet += stats.count
        return unmet / counts.trials


def _observation_names(graph: StateGraph) -> list[list[str]]:
    """Each agent's observations as text, the shortest first."""
    joint = {successor.observations for counts in graph.all_counts() for successor in counts}
    by_agent = zip(*joint, strict=True)
    return [sorted(set(texts), key=lambda text: (len(text), text)) for texts in by_agent]


def _indices(names_by_agent: Sequence[Sequence[str]]) -> list[dict[str, int]]:
    return [{name: index for index, name in enumerate(names)} for names in names_by_agent]


def _normalised(counts: Mapping[Any, int]) -> dict[Any, float]:
    total = sum(counts.values())
    return {key: count / total for key, count in counts.items()}
