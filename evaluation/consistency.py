"""Checks a user's policy, as it was valued, against episodes in which the policy itself acts.

An exact value assumes that the policy gives the same probabilities whenever a history recurs, and
draws its action by those. Here each action of each episode is compared with those probabilities.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.evaluation.agents.functions import REPEAT_TOLERANCE
from decpomdp.evaluation.episodes import episodes_within, simulated_steps
from decpomdp.evaluation.teams import Team
from decpomdp.planners.values.agents import (
    Agent,
    AgentStates,
    GraphAgent,
    Links,
    NoExactValue,
    Unrepeatable,
)
from decpomdp.planners.values.batches import Steps
from decpomdp.planners.values.cutting import cut_of
from decpomdp.policies.graph import Graph

CHECKED_STEPS = 6000  # of the team, before any value is called exact
FALSE_ALARM_EXPONENT = 25  # chance alone fails a count's test less than once in e ** 25 times


def check_consistency(team: Team, graphs: Sequence[Graph] | None) -> None:
    """Raise Unrepeatable if a few episodes contradict the graphs, or without those the agents."""
    if not team.tabulated:
        steps = cut_of(team.model).steps if team.horizon == np.inf else team.steps
        episodes = episodes_within(team.model, steps, CHECKED_STEPS) + 1
        monitor = ConsistencyMonitor(team, graphs)
        for _ in monitor.watching(simulated_steps(team, steps, episodes, np.random.default_rng(1))):
            if monitor.mismatch:
                raise Unrepeatable(monitor.mismatch)


class ConsistencyMonitor:
    def __init__(self, team: Team, graphs: Sequence[Graph] | None) -> None:
        self.mismatch: str | None = None  # why there is no exact value, once that has shown
        self._agents = [
            _AgentMonitor(
                team,
                index,
                GraphAgent(graphs[index], len(team.model.actions[index])) if graphs else agent,
            )
            for index, agent in enumerate(team.agents)
            if not isinstance(agent, GraphAgent)
        ]

    def watching(self, steps: Iterable[Steps]) -> Iterator[Steps]:
        """Pass the steps on, and note the first mismatch."""
        episodes: Ints = np.zeros(0, np.int64)
        for step in steps:
            running = episodes.searchsorted(step.episode)
            episodes = step.episode
            try:
                for agent in () if self.mismatch else self._agents:
                    agent.follow(step, running)
            except NoExactValue as error:
                self.mismatch = str(error)
            yield step


class _AgentMonitor:
    """Follows one agent's episodes with `reference`, which is the agent as it was valued."""

    states: AgentStates  # episodes with the same history share one
    state_index: Ints  # [episode]
    action: Ints  # [episode]

    def __init__(self, team: Team, agent: int, reference: Agent) -> None:
        model = team.model
        self.agent, self.reference = agent, reference
        self.name = model.agents[agent]
        self.links = Links.of(reference, len(model.actions[agent]), len(model.observations[agent]))
        self.draws = team.agents[agent].draws
        # How far each action's count exceeds its expectation so far, and that count's variance.
        self.surplus, self.variance = np.zeros((2, len(model.actions[agent])))

    def follow(self, step: Steps, running: Ints) -> None:
        """Check one step. `running` indexes its episodes among those of the step before."""
        observations = step.seen[self.agent]
        links = (
            self.links.number(self.state_index[running], self.action[running], observations)
            if step.time
            else observations
        )
        links, self.state_index = np.unique(links, return_inverse=True)
        if step.time:
            self.states = self.links.follow(self.reference, step.time, self.states, links)
        else:
            self.states = self.reference.begin(links)
        self.action = step.actions[self.agent]
        table = self.states.probabilities[self.state_index]
        expected = table[np.arange(len(table)), self.action]
        surplus = np.bincount(self.action, minlength=table.shape[1]) - table.sum(axis=0)
        variance = (table * (1 - table)).sum(axis=0)
        self.surplus, self.variance = self.surplus + surplus, self.variance + variance
        probabilities_differ = (
            not self.draws
            and (np.abs(step.chances[self.agent] - expected) > REPEAT_TOLERANCE).any()
        )
        if (
            probabilities_differ
            or not expected.all()
            or _is_surprising(surplus, variance)
            or _is_surprising(self.surplus, self.variance)
        ):
            raise Unrepeatable(
                f"at step {step.time} of the episodes, the policy of {self.name} acted otherwise "
                "than it had after the same history. It draws at random in a way that its "
                "probabilities do not show, or keeps something outside its memory"
            )


def _is_surprising(surplus: Floats, variance: Floats) -> bool:
    """Whether any action's count is further from its expectation than Bernstein's bound."""
    bound = np.sqrt(2 * FALSE_ALARM_EXPONENT * np.abs(variance)) + FALSE_ALARM_EXPONENT
    return bool((np.abs(surplus) > bound).any())
