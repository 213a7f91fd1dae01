"""Iterated local search by best responses: it keeps the best team, and shakes it."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import cycle, takewhile

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.planners.algorithms.factored_search.best_responses import (
    LONGEST_PLAN,
    MOST_PASS_ROUNDS,
    PATIENCE,
    Responder,
)
from decpomdp.planners.algorithms.factored_search.episodes import Episodes, Team
from decpomdp.planners.algorithms.factored_search.local_models import corridor_width
from decpomdp.planners.algorithms.factored_search.outlooks import Outlook
from decpomdp.planners.algorithms.factored_search.schedules import ScheduleSearch
from decpomdp.planners.algorithms.factored_search.shakes import (
    SEEKING,
    TRADING,
    Attempt,
    Shake,
    do_a_share,
    trade_roles,
    unison,
)
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.scopes import Scopes
from decpomdp.planners.task import Task

EPISODES_SHARE = 0.003  # of the work, for one set of episodes
SOLVING_SHARE = 0.08  # of the work, at most, for one response
FEWEST_COMPARISONS = 60  # on the fewest episodes, that the work must allow
BEGINNING_SHARE = 0.25  # of the budget, for the first best responses
MOST_TAKING_TURNS = 200  # agents
FEWEST_SCHEDULES = 200  # that the budget for turns must allow to be tried
SHARES_SHARE = 0.15  # of the budget for turns, to find the agents' shares of them
SCHEDULE_SHARE = 0.8  # of what is then left, for single turns
SHAKES_AT_ONCE = 2  # share the budget; most others end early
CHECKED_REWARDS = 30  # the widest, for whether the team misses them
RARELY = 0.02  # times an episode

# How far a team may lag; see lag_of.
NEAR = 0.02
FAR_BEHIND = 0.2
EVEN_TURNS_LAG = 0.35  # they suit unlike agents badly


class ResponseSearch:
    """`work` is about what all its runs will have together."""

    def __init__(self, task: Task, scopes: Scopes, work: float, threads: int) -> None:
        assert isinstance(task.model, FactoredModel)
        self.task, self.work, self.threads = task, work, threads
        problem = task.model.network, task.horizon, task.model.discount
        self.episodes = Episodes(*problem, EPISODES_SHARE * work, threads)
        self.responder = Responder(scopes, self.episodes, SOLVING_SHARE * work, task.rng)
        self.best: Team = []  # so far
        self.blind: Team = []
        self._attempts = Counter[Shake]()

    def is_affordable(self, team: Team) -> bool:
        """Whether the work allows enough comparisons of teams like this one."""
        return FEWEST_COMPARISONS * self.episodes.least_work(team) <= self.work

    def begin(self, blind: Team, start: Team | None, budget: Budget) -> None:
        """Improve the better of these teams."""
        self.blind, teams = blind, [start, blind] if start else [blind]
        self._keep(first := teams[int(np.argmax(self.values(teams, budget)))], None)
        beginning = budget.stretch(BEGINNING_SHARE)
        if self._fears_a_sum:
            self._shake([do_a_share], beginning)
        self.improve_best(beginning, passes=1 / MOST_PASS_ROUNDS)
        if self.best is first and self._misses_a_reward(budget):
            self.responder.settled = first  # more rounds would only keep the shakes waiting
        self.improve_best(beginning)

    def take_turns(self, budget: Budget) -> None:
        """Look for a schedule. Each phase follows only if the one before has come near the best."""
        is_affordable = FEWEST_SCHEDULES * self.episodes.least_work(self.blind) <= budget.left
        if len(self.blind) > MOST_TAKING_TURNS or not is_affordable:
            return
        search = ScheduleSearch(self.episodes, self.task.rng)
        turns = search.even_turns(
            np.array([graph.action[graph.start] for graph in self.blind]), budget
        )
        if (
            not turns
            or self.lag_of(search.team(turns.schedule(search.steps)), budget) > EVEN_TURNS_LAG
        ):
            return
        groups = [
            group for agent, group in self.responder.scopes.alike.items() if agent == group[0]
        ]
        turns = search.with_shares(turns, groups, budget.stretch(SHARES_SHARE))
        team = search.team(turns.schedule(search.steps))
        if 0 < (lag := self.lag_of(team, budget)) < NEAR:  # or the best is just not finished
            self.improve_best(budget.stretch(1 / 2))
            lag = self.lag_of(team, budget)
        if lag < NEAR:
            refined = search.refined(turns, budget.stretch(SCHEDULE_SHARE))
            self.go_on_from(search.team(refined), budget)

    def values(self, teams: Sequence[Team], budget: Budget) -> list[float]:
        """Estimate the teams' values on common random numbers."""
        seed = self.responder.seed()
        return [float(self.episodes.returns(team, seed, budget).mean()) for team in teams]

    def has_gained(self, budget: Budget) -> bool:
        """Whether the best team beats the blind one."""
        return self.lag_of(self.best, budget) == 0

    def lag_of(self, team: Team, budget: Budget) -> float:
        """Return how far a team lags, as a share of what the best gains over the blind one."""
        least, value, best = self.values([self.blind, team, self.best], budget)
        return max(best - value, 0) / (max(best, value) - least) if value > least else 1.0

    def keep_if_better(self, team: Team, budget: Budget) -> bool:
        old, new = self.values([self.best, team], budget)
        if new > old:
            self._keep(team, None)
        return new > old

    def go_on_from(self, team: Team, budget: Budget) -> None:
        self.keep_if_better(team, budget)
        if (better := self.responder.improved(team, budget)) is not team:
            self.keep_if_better(better, budget)

    def improve_best(self, budget: Budget, passes: float = PATIENCE) -> None:
        if self.best is not self.responder.settled:
            for team, returns in self.responder.improvements(self.best, budget, passes):
                self._keep(team, returns)

    def shake_best(self, budget: Budget, again: bool = False) -> None:
        """Try the shakes that promise most, or all `again` and again. Each gets one thread."""
        if not self.responder.has_time(budget):
            return
        shakes: Sequence[Shake] = TRADING[: len(self.best) - (len(self.best) == 2)]
        if self._misses_a_reward(budget):
            shakes = (*SEEKING, *shakes) if budget.work == math.inf else SEEKING
        self._shake(cycle((*shakes, *TRADING, *SEEKING)) if again else shakes, budget)

    def _shake(self, shakes: Iterable[Shake], budget: Budget) -> None:
        is_timed, together = budget.work == math.inf, SHAKES_AT_ONCE

        def job(shake: Shake) -> Job:
            work = math.inf if is_timed else budget.left / together
            part = replace(
                budget.fork(work), memory=budget.memory / max(together, self.threads * is_timed)
            )
            episodes, rng = replace(self.episodes, threads=1), self.task.rng.spawn(1)[0]
            responder = replace(self.responder, episodes=episodes, rng=rng)
            attempt = Attempt(responder, self.best, self.blind, self._attempts[shake], part)
            self._attempts[shake] += 1

            def merge(team: Team | None) -> None:
                budget.spend(part.spent)
                if team:
                    self.keep_if_better(team, budget)

            # Under a time limit, a job that had to wait for a thread takes the best team by then.
            return Job(
                lambda: _shaken(shake, attempt._replace(team=self.best) if is_timed else attempt),
                merge,
            )

        work_on(
            map(job, takewhile(lambda _: self.responder.has_time(budget), shakes)),
            budget,
            self.threads,
        )

    def _misses_a_reward(self, budget: Budget) -> bool:
        """Whether the best team hardly ever gets the most of some reward that can be positive."""
        recording = self.episodes.recording(self.best, LONGEST_PLAN, self.responder.seed(), budget)
        for number in self.responder.scopes.widest_rewards[:CHECKED_REWARDS]:
            parents, table = self.episodes.network.rewards[number]
            paid = table[tuple(recording[[*parents]])]
            if table.max() > 0 and np.mean(paid == table.max()) * recording.shape[2] < RARELY:
                return True
        return False

    @property
    def _fears_a_sum(self) -> bool:
        """Whether the widest reward is a cost that a passing value, such as a count, brings."""
        scopes, rewards = self.responder.scopes, self.episodes.network.rewards
        widest = (rewards[number] for number in scopes.widest_rewards[:1])
        return any(
            table.min() < 0 and parents and all(map(scopes.is_passing, parents))
            for parents, table in widest
        )

    @property
    def can_polish(self) -> bool:
        """Whether some agent's local model has the step only if it is narrowed."""
        scopes, horizon = self.responder.scopes, self.task.horizon
        return any(corridor_width(scopes, agent, horizon) for agent in range(len(self.best)))

    def polish_best(self, budget: Budget) -> None:
        """Improve the timing, in local models that keep near to what the agents do now."""
        if self.can_polish:
            polisher = replace(self.responder, outlooks=[Outlook(narrow=True)], settled=None)
            polisher.responders = max(polisher.responders, min(self.threads, len(self.best)))
            for team, returns in polisher.improvements(self.best, budget):
                self._keep(team, returns)

    def _keep(self, team: Team, returns: Floats | None) -> None:
        self.best = team
        self.task.propose(lambda: team, returns)
        self.task.check()


def _shaken(shake: Shake, attempt: Attempt) -> Team | None:
    """Shake a team and improve the result, or return None if nothing changes."""
    responder, budget = attempt.responder, attempt.budget
    if not responder.has_time(budget) or (team := shake(attempt)) is attempt.team:
        return None
    if shake in (trade_roles, unison, do_a_share):  # if these lag by much, they stay behind
        seed, teams = responder.seed(), (attempt.blind, team, attempt.team)
        least, value, best = (
            responder.episodes.returns(each, seed, budget).mean() for each in teams
        )
        if not 0 < best - value < NEAR * (best - least):
            return team if value > best else None
    return responder.improved(team, budget, passes=1 / 2)
