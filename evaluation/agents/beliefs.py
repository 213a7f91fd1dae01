"""A policy of alpha vectors as an Agent, whose memory is its belief."""

from typing import Any

import numpy as np

from decpomdp.core.arrays import Ints, distinct_rows
from decpomdp.envs.encoding import latest_symbol
from decpomdp.planners.values.agents import Agent, AgentStates
from decpomdp.policies.controller import Controller
from decpomdp.policies.solvers.beliefs import Beliefs, normalised, padded, sparse, unpadded
from decpomdp.policies.solvers.vectors import VectorPolicy


class BeliefAgent(Agent):
    """After an observation that it held impossible, it keeps the belief that it had."""

    heeds_actions = True
    recurrent = True

    def __init__(self, policy: VectorPolicy) -> None:
        self.policy = policy
        self.filter = policy.filter
        self.state_size = policy.hidden + policy.most_rivals  # a belief, and each vector's value

    def begin(self, symbols: Ints) -> AgentStates:
        distinct, which = np.unique(symbols, return_inverse=True)
        usual = self.filter.first[np.full(len(distinct), self.filter.first_symbols[0])]
        return self._at(self.filter.first[distinct], usual).take(which)

    def advance(
        self, step: int, states: AgentStates, actions: Ints, observations: Ints
    ) -> AgentStates:
        states, belief = states.merged()  # many episodes share a belief
        which, examples = distinct_rows([belief, actions, observations])
        support, probabilities = states.take(belief[examples]).memory
        before = unpadded(support, probabilities, self.filter.states)
        masses = self.filter.following(before, actions[examples], observations[examples])
        return self._at(masses, before).take(which)

    def controller(self, rng: np.random.Generator) -> Controller:
        return _BeliefController(self)

    def _at(self, masses: Beliefs, fallback: Beliefs) -> AgentStates:
        if len(empty := np.flatnonzero(np.diff(masses.indptr) == 0)):
            count = masses.shape[0]
            masses = masses + sparse((np.ones(len(empty)), (empty, empty)), count, count) @ fallback
        beliefs = normalised(masses)
        actions = self.policy.action[self.policy.best(beliefs)]
        table = np.zeros((len(actions), len(self.policy.model.actions[0])))
        table[np.arange(len(actions)), actions] = 1
        return AgentStates(table, padded(beliefs))


class _BeliefController:
    def __init__(self, agent: BeliefAgent) -> None:
        self.agent = agent
        self.reset()

    def reset(self) -> None:
        self._states: AgentStates | None = None

    def act(self, observation: Any) -> int:
        symbols = np.array([latest_symbol(observation, self.agent.filter.observations)])
        if self._states is None:
            self._states = self.agent.begin(symbols)
        else:
            actions = self._states.probabilities.argmax(axis=1)
            self._states = self.agent.advance(0, self._states, actions, symbols)
        return int(self._states.probabilities.argmax())
