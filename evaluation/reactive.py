"""Policies that declare a finite memory and give their action probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding, Window, latest_symbol
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.automata import Automaton, from_steps

MOST_EDGES = 20_000_000  # of one agent's automaton
BATCH_NUMBERS = 4_000_000  # in the one-hot vectors of one call


@dataclass(frozen=True)
class FiniteMemory:
    """One agent's policy, which depends only on the step and the last `history` observations.

    `probabilities(step, observations)` returns a probability for each action. The observations are
    a tuple, latest first, filled up with the start symbol. With `own_actions` a third argument
    holds the agent's last actions likewise, filled up with -1. With `one_hot` the only argument is
    a batch of the env's one-hot observations, and the result has a row for each.
    """

    probabilities: Callable[..., Any]
    history: int = 1
    own_actions: bool = False
    one_hot: bool = False


class Reactive:
    """A FiniteMemory in one agent's place."""

    def __init__(
        self, policy: FiniteMemory, model: Model, agent: int, horizon: int, greedy: bool
    ) -> None:
        self.policy, self.agent, self.greedy, self.name = policy, agent, greedy, model.agents[agent]
        self.encoding = Encoding(
            model.names, horizon, "one_hot", policy.history, policy.own_actions
        )
        self.actions, self.observations = len(model.actions[agent]), len(model.observations[agent])

    def table(self, step: int, seen: Ints, done: Ints) -> Floats:
        """Checked action probabilities for each row of seen and done."""
        function = self.policy.probabilities
        if self.policy.one_hot:
            size = self.encoding.vectors(self.agent, seen[:1], done[:1], step).size
            batch = BATCH_NUMBERS // size + 1
            parts = [slice(begin, begin + batch) for begin in range(0, len(seen), batch)]
            vectors = (
                self.encoding.vectors(self.agent, seen[part], done[part], step) for part in parts
            )
            table = np.concatenate(
                [self._checked(function(own), len(own), step) for own in vectors]
            )
        else:
            memory = [
                map(tuple, past.tolist()) for past in (seen, done)[: 1 + self.policy.own_actions]
            ]
            table = self._checked(
                [function(step, *past) for past in zip(*memory, strict=True)], len(seen), step
            )
        return np.eye(self.actions)[table.argmax(axis=1)] if self.greedy else table

    def automaton(self) -> Automaton | None:
        """A node for each step and content of the memory; None if those are too many."""
        window, history = Window(self.encoding, self.agent), self.policy.history
        seen, done, size = window.seen, window.done, 0
        tables, edges = list[Floats](), list[Ints]()
        for step in range(self.encoding.horizon):
            size += len(seen) * self.actions * self.observations
            if size > MOST_EDGES:
                return None
            tables.append(self.table(step, seen, done))
            edges.append(np.zeros((*tables[-1].shape, self.observations), np.int64))
            if step + 1 < self.encoding.horizon:
                node, action, observation = np.nonzero(tables[-1][..., None] + edges[-1])
                remembered = action if self.policy.own_actions else done[node, 0]
                memory = np.column_stack(
                    [observation, seen[node, :-1], remembered, done[node, :-1]]
                )
                distinct, successor = np.unique(memory, axis=0, return_inverse=True)
                edges[-1][node, action, observation] = successor.ravel()
                seen, done = distinct[:, :history], distinct[:, history:]
        return from_steps(tables, edges)

    def _checked(self, given: Any, rows: int, step: int) -> Floats:
        place = f"the policy of {self.name} at step {step}"
        try:
            table = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            table = np.zeros(0)
        if table.shape != (rows, self.actions):
            raise DecPomdpError(
                f"{place} must give {self.actions} probabilities for each observation, "
                f"not {given!r:.80}"
            )
        faulty = ~((table >= 0).all(axis=1) & (np.abs(table.sum(axis=1) - 1) < 1e-4))
        if faulty.any():
            raise DecPomdpError(
                f"{place} gave {table[faulty][0].tolist()}, which is no distribution"
            )
        return np.asarray(table / table.sum(axis=1, keepdims=True))


class ReactiveController:
    """Draws a Reactive's actions. It keeps its own window, so it works under any encoding."""

    def __init__(self, policy: Reactive, rng: np.random.Generator) -> None:
        self.policy, self.rng = policy, rng
        self.known: dict[tuple[int, bytes, bytes], Floats] = {}  # cumulative probabilities
        self.reset()

    def reset(self) -> None:
        self.window, self.action = Window(self.policy.encoding, self.policy.agent), -1

    def act(self, observation: Any) -> int:
        window = self.window
        if self.action >= 0:
            window.push(self.action, latest_symbol(observation, self.policy.observations))
        key = (
            window.step,
            window.seen.tobytes(),
            window.done.tobytes() * self.policy.policy.own_actions,
        )
        if key not in self.known:
            if len(self.known) > 100_000:
                self.known.clear()
            self.known[key] = self.policy.table(window.step, window.seen, window.done)[0].cumsum()[
                :-1
            ]
        self.action = int(self.known[key].searchsorted(self.rng.random(), side="right"))
        return self.action
