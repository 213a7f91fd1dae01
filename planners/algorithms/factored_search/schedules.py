"""Blind policies in which the agents take turns, for a team that shares something scarce.

No agent can move to another turn alone, as that turn is taken. So the schedule of all is searched
as one: first how many go at once, then the shares of the turns, and then single turns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.algorithms.factored_search.episodes import Episodes, Team
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.values.errors import mean_and_error
from decpomdp.policies.graph import controller

LONGEST_PERIOD = 120  # a longer horizon repeats the schedule
TURN_ACTIONS = 4  # the first so many actions are tried as the one at which agents take turns
AT_ONCE = (1, 2, 3, 4)  # and these shares of the team:
TEAM_SHARES = (1 / 8, 1 / 4, 1 / 2)
SHARE_STEPS = (2.0, 2.0, 1.4, 1.4, 1.15, 1.15)  # the factor on a share, in one pass after another
EPISODES_SHARE = 1 / 16  # of the usual episodes at first, as the changes are many
BATCH = 16  # changes are tried on the same episodes
CONFIRMING = 4  # times as many for the best of them
ODDS = {"swap": 0.35, "hand over": 0.5, "add": 0.15}  # of each kind of change
IDLE_BATCHES = 5  # after so many in a row, the episodes are doubled
ERRORS_TO_CHANGE = 1.0
CHANGE_WORK = 5e4  # for an agent

Schedule = Ints  # [step, agent] actions


class Turns(NamedTuple):
    """At each step, so many agents take an action, and the others rest."""

    rest: Ints  # [agent] an action
    action: Ints
    at_once: int
    shares: Floats  # [agent]

    def schedule(self, steps: int) -> Schedule:
        """Give each turn to those who are furthest behind their share.

        Those with equal shares begin staggered, or else they would all be due at once.
        """
        equals = self.shares[:, None] == self.shares
        credit = 0.5 - (np.tril(equals).sum(axis=1) - 0.5) / equals.sum(axis=1)
        schedule = np.tile(self.rest, (steps, 1))
        for step in range(steps):
            credit += self.at_once * self.shares / self.shares.sum()
            chosen = np.argsort(-credit, kind="stable")[: self.at_once]
            credit[chosen] -= 1
            schedule[step, chosen] = self.action[chosen]
        return schedule


class ScheduleSearch:
    def __init__(self, episodes: Episodes, rng: np.random.Generator) -> None:
        self.threads, self.rng = episodes.threads, rng
        self.most_work = episodes.work
        self.episodes = replace(episodes, work=EPISODES_SHARE * episodes.work, threads=1)
        self.spaces = episodes.network.spaces
        self.steps = int(min(episodes.horizon, LONGEST_PERIOD))

    def even_turns(self, blind: Ints, budget: Budget) -> Turns | None:
        """Return the best turns with equal shares, if they beat keeping to blind[agent]."""
        counts, agents = np.array(self.spaces.action_counts), len(blind)
        actions = [
            np.minimum(action, counts - 1) for action in range(min(counts.max(), TURN_ACTIONS))
        ]
        sizes = {*AT_ONCE, *(int(share * agents) for share in TEAM_SHARES)} & {*range(1, agents)}
        options = [
            Turns(rest, action, size, np.ones(agents))
            for rest, action, size in product(
                (actions[0], blind)[: 1 + blind.any()], actions, sorted(sizes)
            )
            if (action != rest).any()
        ]
        resting = np.tile(blind, (self.steps, 1))
        best = self._best(resting, [turns.schedule(self.steps) for turns in options], budget)
        return None if best is None else options[best]

    def with_shares(self, turns: Turns, groups: Sequence[list[int]], budget: Budget) -> Turns:
        """Raise and lower the share of one group of like agents after the other."""
        agents = np.arange(len(turns.rest))
        for factor, group in product(SHARE_STEPS, self.rng.permutation(len(groups))):
            if budget.used >= 1:
                break
            scales = np.where(np.isin(agents, groups[group]), [[factor], [1 / factor]], 1)
            options = [turns._replace(shares=turns.shares * scale) for scale in scales]
            present, *others = (each.schedule(self.steps) for each in (turns, *options))
            if (best := self._best(present, others, budget)) is not None:
                turns = options[best]
        return turns

    def refined(self, turns: Turns, budget: Budget) -> Schedule:
        """Change single turns. The best change of a batch must gain again, on fresh episodes."""
        schedule, idle = turns.schedule(self.steps), 0
        while budget.used < 1:
            if idle == IDLE_BATCHES:
                if self.episodes.work >= self.most_work:
                    break
                self.episodes, idle = replace(self.episodes, work=2 * self.episodes.work), 0
            changes, idle = [*self._changes(schedule, turns)], idle + 1
            best = self._best(schedule, changes, budget, errors=0)
            if (
                best is not None
                and self._best(schedule, [changes[best]], budget, repeats=CONFIRMING) == 0
            ):
                schedule, idle = changes[best], 0
        return schedule

    def team(self, schedule: Schedule) -> Team:
        later = (np.arange(self.steps)[:, None] + 1) % self.steps
        edges = {count: np.tile(later, count) for count in {*self.spaces.observation_counts}}
        counts = self.spaces.observation_counts
        return [
            controller(actions, edges[count])
            for actions, count in zip(schedule.T, counts, strict=True)
        ]

    def _changes(self, schedule: Schedule, turns: Turns) -> Iterator[Schedule]:
        """Swap two steps, hand a turn to another agent, or let one more agent go."""
        for kind in self.rng.choice([*ODDS], size=BATCH, p=[*ODDS.values()]):
            changed, (step, other) = schedule.copy(), self.rng.integers(self.steps, size=2)
            going = np.flatnonzero(schedule[step] != turns.rest)
            taker = self.rng.integers(len(turns.rest))
            if kind == "swap":
                changed[[step, other]] = schedule[[other, step]]
            else:
                for giver in self.rng.permutation(going)[: int(kind == "hand over")]:
                    changed[step, giver] = turns.rest[giver]
                changed[step, taker] = turns.action[taker]
            yield changed

    def _best(
        self,
        present: Schedule,
        others: list[Schedule],
        budget: Budget,
        errors: float = ERRORS_TO_CHANGE,
        repeats: int = 1,
    ) -> int | None:
        """Return the index of the schedule that gains most, if that is by so many errors."""
        seed, returns = int(self.rng.integers(2**62)), list[Floats]()
        episodes = replace(self.episodes, work=repeats * self.episodes.work)

        def job(schedule: Schedule) -> Job:
            part = budget.fork()

            def merge(found: Floats) -> None:
                returns.append(found)
                budget.spend(part.spent + CHANGE_WORK * schedule.shape[1])

            return Job(partial(episodes.returns, self.team(schedule), seed, part), merge)

        work_on(map(job, (present, *others)), budget.fork(episodes.work), self.threads)
        budget.check()
        gains = [mean_and_error(found - returns[0]) for found in returns[1:]]
        sure_gains = [gain - errors * error for gain, error in gains]
        return int(np.argmax(sure_gains)) if max(sure_gains, default=0) > 0 else None
