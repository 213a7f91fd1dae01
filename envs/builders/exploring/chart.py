"""All that is known of an env so far: its states, the shortest route to each, and the tallies."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.records import (
    END,
    Joint,
    Leg,
    Route,
    State,
    Tally,
    choices_of,
)

FEWEST_REFUSED = 100  # observations of an agent, so that a tiny max_states is told of its states


@dataclass(eq=False, repr=False)
class Node:
    state: State
    number: int
    depth: int  # the fewest steps to it that are known
    parent: "Node | None"
    leg: Leg  # from the parent
    rows: dict[Joint, Tally] = field(default_factory=dict)  # empty until it is expanded

    def __repr__(self) -> str:
        return self.state.key

    def route(self) -> Route:
        legs, node = [self.leg], self.parent
        while node:
            legs.append(node.leg)
            node = node.parent
        return tuple(reversed(legs))


class Chart:
    def __init__(self, actions: Sequence[int], horizon: int, max_states: int) -> None:
        self.actions, self.horizon, self.max_states = actions, horizon, max_states
        self.starts, self.nodes = Tally(), dict[State, Node]()
        self.observations: dict[tuple[int, str], Any] = {}  # by agent and text
        self.largest_reward = 0.0

    def allowed(self, state: State, agent: int) -> Sequence[int]:
        return choices_of(state.allowed[agent], self.actions[agent])

    def choices(self, state: State) -> Iterator[Joint]:
        return itertools.product(*(self.allowed(state, own) for own in range(len(self.actions))))

    def unexpanded(self) -> list[Node]:
        """The shallowest ones. A state that only the last step leads to needs no rows."""
        due = [own for own in self.nodes.values() if not own.rows and own.state != END]
        depth = min(self.horizon - 1, *(own.depth for own in due)) if due else 0
        return [own for own in due if own.depth == depth]

    def rows(self) -> Iterator[tuple[Node, Joint, Tally]]:
        return ((node, *row) for node in self.nodes.values() for row in node.rows.items())

    def add(self, node: Node | None, joint: Joint | None, tally: Tally) -> None:
        """Trials of a step from a node, or without one of the reset."""
        own = node.rows.setdefault(joint, Tally()) if node and joint else self.starts
        own.drew |= tally.drew
        for arrival, count in tally.items():
            self.largest_reward = max(self.largest_reward, abs(count.reward))
            own.add(arrival, count)
            self._meet(node, Leg(joint, count.seed, arrival.state))

    def add_observations(self, news: dict[tuple[int, str], Any]) -> None:
        self.observations.update(news)
        if len(self.observations) > max(self.max_states, FEWEST_REFUSED) * len(self.actions):
            raise DecPomdpError(
                f"the agents have more than max_states={self.max_states:,} observations each. If "
                "those are real numbers with noise, round them in a wrapper"
            )

    def _meet(self, parent: Node | None, leg: Leg) -> None:
        """A shorter route to a state also shortens those that lead through it."""
        waiting = deque([(parent, leg)])
        while waiting:
            parent, leg = waiting.popleft()
            depth, node = parent.depth + 1 if parent else 0, self.nodes.get(leg.state)
            if node is None:
                self._check_size(depth, leg.state)
                self.nodes[leg.state] = Node(leg.state, len(self.nodes), depth, parent, leg)
            elif depth < node.depth:
                if node.depth == self.horizon - 1:  # the env's time limit may have ended its steps
                    node.rows.clear()
                node.depth, node.parent, node.leg = depth, parent, leg
                for joint, tally in node.rows.items():
                    waiting += [(node, Leg(joint, own.seed, to.state)) for to, own in tally.items()]

    def _check_size(self, depth: int, state: State) -> None:
        if len(self.nodes) >= self.max_states:
            raise DecPomdpError(
                f"the env has more than max_states={self.max_states:,} states within {depth} steps "
                f"of its start, such as {state.key}. Leave out of the `state` key what does not "
                "decide what happens next (a step count, a score so far), explore a shorter "
                "horizon or a smaller env, or raise max_states"
            )
