"""Policies that declare a finite memory and give their action probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding, Window, latest_symbol
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.histories import beginnings, graph_from, sequels_of
from decpomdp.policies.graph import Graph, Level
from decpomdp.policies.policy_file import ROUNDING

MOST_EDGES = 20_000_000  # of one agent's graph: a few hundred MB while it is built
BATCH_NUMBERS = 4_000_000  # in the one-hot vectors of one call, which is 16 MB
REMEMBERED = 100_000  # windows whose probabilities a controller keeps, some tens of MB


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
    """A FiniteMemory in one agent's place. If `masked`, its forbidden actions are left out."""

    def __init__(
        self,
        policy: FiniteMemory,
        model: Model,
        agent: int,
        horizon: int,
        greedy: bool,
        masked: bool = False,
    ) -> None:
        self.model, self.masks = model, model.masks[agent] if masked and model.masks else None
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
                self.encoding.vectors(self.agent, seen[own], done[own], step) for own in parts
            )
            table = np.concatenate(
                [self._checked(function(own), len(own), step) for own in vectors]
            )
        else:
            pasts = [
                map(tuple, own.tolist()) for own in (seen, done)[: 1 + self.policy.own_actions]
            ]
            given = [function(step, *past) for past in zip(*pasts, strict=True)]
            table = self._checked(given, len(seen), step)
        if self.masks is not None:
            table = (table + np.finfo(float).tiny) * self.masks[seen[:, 0]]
            table /= table.sum(axis=1, keepdims=True)
        greedy = np.arange(self.actions) == table.argmax(axis=1, keepdims=True)
        return greedy.astype(np.float64) if self.greedy else table

    def graph(self) -> Graph | None:
        """A node for each step and content of the memory; None if those are too many."""
        model, history, first = (
            self.model,
            self.policy.history,
            beginnings(self.model, self.agent)[0],
        )
        window = Window(self.encoding, self.agent, len(first))
        window.begin(first)
        # Elsewhere most memories cannot occur, and there may be no answer for those.
        dense = model.conditions.plain and model.names.occurring is None
        sequels = None if dense else sequels_of(model, self.agent)
        seen, done, size, levels = window.seen, window.done, 0, list[Level]()
        for step in range(self.encoding.horizon):
            if size + len(seen) * max(self.actions, self.observations) > MOST_EDGES:
                return None
            table = self.table(step, seen, done)
            node, action = np.nonzero(table)
            if (size := size + len(node) * self.observations) > MOST_EDGES:
                return None
            edges = np.zeros((len(node), self.observations), np.int64)
            levels.append(Level(node, action, table[node, action], edges))
            if step + 1 < self.encoding.horizon:
                rows = action * (self.observations + 1) + seen[node, 0]
                choice, observation = (
                    np.ones_like(edges) if sequels is None else sequels[rows]
                ).nonzero()
                if not len(choice):
                    break
                latest = (action if self.policy.own_actions else done[node, 0])[choice]
                memory = [observation, seen[node[choice], :-1], latest, done[node[choice], :-1]]
                distinct, which = np.unique(np.column_stack(memory), axis=0, return_inverse=True)
                edges[:] = distinct[:, 0].searchsorted(np.arange(self.observations)) % len(distinct)
                edges[choice, observation] = which.ravel()
                seen, done = distinct[:, :history], distinct[:, history:]
        return graph_from(model, self.agent, levels, self.encoding.horizon)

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
        faulty = ~((table >= 0).all(axis=1) & (np.abs(table.sum(axis=1) - 1) < ROUNDING))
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
        elif self.policy.model.conditions.opening is not None:
            window.begin(latest_symbol(observation, self.policy.observations))
        step = window.step.item()
        done = window.done.tobytes() * self.policy.policy.own_actions
        if (key := (step, window.seen.tobytes(), done)) not in self.known:
            if len(self.known) > REMEMBERED:
                self.known.clear()
            (chances,) = self.policy.table(step, window.seen, window.done)
            self.known[key] = chances[:-1].cumsum()
        self.action = int(self.known[key].searchsorted(self.rng.random(), side="right"))
        return self.action
