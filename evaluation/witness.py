"""Holding a table of a user's policy against episodes in which the policy itself acts.

An exact value rests on our reading of the policy: that it gives the same probabilities whenever a
history comes again, and draws its action by those. A witness follows each episode in that reading,
and compares every action with it.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.evaluation.agents.functions import NOISE
from decpomdp.evaluation.episodes import episodes_within, steps_of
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
SURPRISE = 25  # chance takes a count so far from its expectation less than once in e ** 25 times


def check_by_episodes(team: Team, graphs: Sequence[Graph] | None) -> None:
    """Raise Unrepeatable if a few episodes belie the graphs, or without those the team's
    machines."""
    if not team.tabulated:
        steps = cut_of(team.model).steps if team.horizon == np.inf else team.steps
        episodes = episodes_within(team.model, steps, CHECKED_STEPS) + 1
        witness = Witness(team, graphs)
        for _ in witness.watching(steps_of(team, steps, episodes, np.random.default_rng(1))):
            if witness.objection:
                raise Unrepeatable(witness.objection)


class Witness:
    def __init__(self, team: Team, graphs: Sequence[Graph] | None) -> None:
        self.objection: str | None = None  # why there is no exact value, once that has shown
        self._agents = [
            _Watched(
                team,
                agent,
                GraphAgent(graphs[agent], len(team.model.actions[agent])) if graphs else machine,
            )
            for agent, machine in enumerate(team.agents)
            if not isinstance(machine, GraphAgent)
        ]

    def watching(self, steps: Iterable[Steps]) -> Iterator[Steps]:
        episodes: Ints = np.zeros(0, np.int64)
        for step in steps:
            running, episodes = episodes.searchsorted(step.episode), step.episode
            try:
                for agent in () if self.objection else self._agents:
                    agent.follow(step, running)
            except NoExactValue as error:
                self.objection = str(error)
            yield step


class _Watched:
    """Episodes with one history share a mind."""

    minds: AgentStates
    mind: Ints  # [episode]
    action: Ints  # [episode]

    def __init__(self, team: Team, agent: int, reading: Agent) -> None:
        model, itself = team.model, team.agents[agent]
        self.agent, self.name, self.reading = agent, model.agents[agent], reading
        self.links = Links.of(reading, len(model.actions[agent]), len(model.observations[agent]))
        self.draws = itself.draws
        # Of each action's count, so far.
        self.surplus, self.variance = np.zeros((2, len(model.actions[agent])))

    def follow(self, step: Steps, running: Ints) -> None:
        """`running` picks from the episodes of the step before."""
        seen = step.seen[self.agent]
        links = (
            self.links.number(self.mind[running], self.action[running], seen) if step.time else seen
        )
        links, self.mind = np.unique(links, return_inverse=True)
        if step.time:
            self.minds = self.links.follow(self.reading, step.time, self.minds, links)
        else:
            self.minds = self.reading.begin(links)
        self.action, table = step.actions[self.agent], self.minds.probabilities[self.mind]
        expected = table[np.arange(len(table)), self.action]
        surplus = np.bincount(self.action, minlength=table.shape[1]) - table.sum(axis=0)
        variance = (table * (1 - table)).sum(axis=0)
        self.surplus, self.variance = self.surplus + surplus, self.variance + variance
        told_otherwise = (
            not self.draws and (np.abs(step.chances[self.agent] - expected) > NOISE).any()
        )
        if (
            told_otherwise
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
    """By Bernstein's inequality, for any of the actions."""
    return bool((np.abs(surplus) > np.sqrt(2 * SURPRISE * np.abs(variance)) + SURPRISE).any())
