"""The explored part of an env: its states, the shortest route to each, and the outcomes' counts."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.records import (
    END,
    ActionTuple,
    KeyedState,
    OutcomeCounts,
    Route,
    RouteStep,
    allowed_actions,
)

MIN_OBSERVATION_LIMIT = 100  # for each agent, so that a tiny max_states is refused for its states


@dataclass(eq=False, repr=False)
class StateNode:
    """A state, with a row of counts for each allowed joint action once it has been expanded."""

    state: KeyedState
    index: int
    depth: int  # the fewest steps to it that are known
    parent: "StateNode | None"
    step_from_parent: RouteStep
    rows: dict[ActionTuple, OutcomeCounts] = field(default_factory=dict)

    def __repr__(self) -> str:
        return self.state.key

    def route(self) -> Route:
        steps, node = [self.step_from_parent], self.parent
        while node:
            steps.append(node.step_from_parent)
            node = node.parent
        return tuple(reversed(steps))


class StateGraph:
    def __init__(self, action_counts: Sequence[int], horizon: int, max_states: int) -> None:
        self.action_counts = action_counts
        self.horizon = horizon
        self.max_states = max_states
        self.starts = OutcomeCounts()
        self.nodes: dict[KeyedState, StateNode] = {}
        self.observations: dict[tuple[int, str], Any] = {}  # the env's values, by agent and text
        self.largest_reward = 0.0

    def emptied(self) -> "StateGraph":
        """A graph without states. It shares the observations, since each is reported only once."""
        graph = StateGraph(self.action_counts, self.horizon, self.max_states)
        graph.observations = self.observations
        return graph

    def allowed(self, state: KeyedState, agent: int) -> Sequence[int]:
        return allowed_actions(state.allowed[agent], self.action_counts[agent])

    def joint_actions(self, state: KeyedState) -> Iterator[ActionTuple]:
        return itertools.product(*map(allowed_actions, state.allowed, self.action_counts))

    def frontier(self) -> list[StateNode]:
        """The shallowest unexpanded nodes. One that only the last step leads to needs no rows."""
        unexpanded = [node for node in self.nodes.values() if not node.rows and node.state != END]
        depth = min([self.horizon - 1, *(node.depth for node in unexpanded)])
        return [node for node in unexpanded if node.depth == depth]

    def rows(self) -> Iterator[tuple[StateNode, ActionTuple, OutcomeCounts]]:
        return ((node, *row) for node in self.nodes.values() for row in node.rows.items())

    def all_counts(self) -> list[OutcomeCounts]:
        """The counts of the reset and of every row."""
        return [self.starts, *(counts for _, _, counts in self.rows())]

    def add(
        self, node: StateNode | None, joint_action: ActionTuple | None, counts: OutcomeCounts
    ) -> None:
        """Add trials of a step from a node, or trials of the reset if the node is None."""
        row = self.starts
        if node and joint_action:
            row = node.rows.setdefault(joint_action, OutcomeCounts())
        row.used_rng |= counts.used_rng
        for successor, stats in counts.items():
            self.largest_reward = max(self.largest_reward, abs(stats.mean_reward))
            row.add(successor, stats)
            self._add_edge(node, RouteStep(joint_action, stats.seed, successor.state))

    def add_observations(self, observations: dict[tuple[int, str], Any]) -> None:
        self.observations.update(observations)
        limit = max(self.max_states, MIN_OBSERVATION_LIMIT) * len(self.action_counts)
        if len(self.observations) > limit:
            raise DecPomdpError(
                f"the agents have more than max_states={self.max_states:,} observations each. If "
                "those are real numbers with noise, round them in a wrapper"
            )

    def _add_edge(self, parent: StateNode | None, step: RouteStep) -> None:
        """Add the step's state if it is new, or else shorten the routes to it and through it."""
        edges = deque([(parent, step)])
        while edges:
            parent, step = edges.popleft()
            depth = parent.depth + 1 if parent else 0
            node = self.nodes.get(step.state)
            if node is None:
                self._check_size(depth, step.state)
                self.nodes[step.state] = StateNode(step.state, len(self.nodes), depth, parent, step)
            elif depth < node.depth:
                if node.depth == self.horizon - 1:  # the env's time limit may have ended its steps
                    node.rows.clear()
                node.depth, node.parent, node.step_from_parent = depth, parent, step
                edges += [
                    (node, RouteStep(joint_action, stats.seed, successor.state))
                    for joint_action, counts in node.rows.items()
                    for successor, stats in counts.items()
                ]

    def _check_size(self, depth: int, state: KeyedState) -> None:
        if len(self.nodes) >= self.max_states:
            raise DecPomdpError(
                f"the env has more than max_states={self.max_states:,} states within {depth} steps "
                f"of its start, such as {state.key}. Leave out of the `state` key what does not "
                "decide what happens next (a step count, a score so far), explore a shorter "
                "horizon or a smaller env, or raise max_states"
            )
