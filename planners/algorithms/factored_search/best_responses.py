"""Improving a team by best responses in local models, which the one-agent solver finds.

In a round, the team plays some episodes, a few agents respond to those, and the responses are kept
if the team gains on common random numbers. Agents with the same tables are offered each other's
responses. This is dynamic programming, so it finds long sequences of actions, and policies that
remember. What it cannot find is a change that needs two agents at once. For that, teammates *stray*
in some rounds: they act at random now and then, and every response to them is kept.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.transforms import Transform
from decpomdp.planners.algorithms.factored_search.local_models import local_model
from decpomdp.planners.algorithms.factored_search.scopes import Scopes
from decpomdp.planners.algorithms.point_search import PointSearch
from decpomdp.planners.budget import Budget
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.jobs import Job, alone, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.task import Task
from decpomdp.planners.values.errors import mean_and_error
from decpomdp.planners.values.factored.sampled import FEWEST_EPISODES, ReturnSampler
from decpomdp.policies.graph import Graph, controller

LONGEST_PLAN = 200  # for a longer horizon, a response is a controller with cycles
LONGEST_EPISODE = 400  # on which teams are compared
HIGHEST_DISCOUNT = 0.99  # at which such a controller is planned
STRAYING = (0.3, 0.1)  # the chance of a random action, in one pass over the agents after another

TURN_ACTIONS = 4  # the first so many actions are tried as the one at which agents take turns
RESPONDING_SHARE = 1 / 3  # of the team, in a round
MOST_RESPONDERS = 8
MOST_PASS_ROUNDS = 4
LARGE_PASS_ROUNDS = 2  # in a large team, copies reach most agents
COPYING_SHARE = 0.5  # of the like agents get a copy of a response, or fewer after idle rounds
FEWEST_ALIKE = 4  # in a smaller group, agents are better off in different roles
MOST_HALVINGS = 2  # of a set of changes that does not gain as a whole
ERRORS_TO_GO_ON = 1  # a round that gains fewer standard errors is idle
SHARE_TO_GO_ON = 0.005  # and so is one that gains a smaller share of the value

EPISODES_SHARE = 0.005  # of the work, for one set of episodes
FEWEST_COMPARISONS = 60  # on the fewest episodes, that the work must allow
MOST_EPISODES = 20_000
MOST_RECORDED_STEPS = 400_000  # of all episodes together
RECORDING_MEMORY = 0.1
PARTS = 4  # the episodes are split alike for any number of threads
SOLVING_WORK = 60  # for an outcome of a local model, and a step
PAID_STEPS = 60  # further steps add nothing
LEAST_SOLVING_WORK = 5e7
MOST_SOLVING_SHARE = 0.08  # of the work

Team = Sequence[Graph]
Change = tuple[int, Graph]  # an agent, and its new policy


class ResponseSearch:
    """`work` is about what all its runs will have together."""

    def __init__(self, task: Task, work: float, threads: int) -> None:
        assert isinstance(task.model, FactoredModel)
        self.task, self.model, self.work, self.threads = task, task.model, work, threads
        self.scopes, agents = Scopes(self.model.network), len(self.model.agents)
        self.responders = int(np.clip(RESPONDING_SHARE * agents, 1, MOST_RESPONDERS))
        self.pass_rounds = min(math.ceil(agents / self.responders), MOST_PASS_ROUNDS)
        if self.responders == MOST_RESPONDERS:
            self.pass_rounds = LARGE_PASS_ROUNDS
        self.best: Team = []  # so far
        self._copying = COPYING_SHARE
        self._turns = self._shuffled_agents()
        self._round_seconds = 0.0  # of the latest

    def is_affordable(self, team: Team) -> bool:
        """Whether the work allows enough comparisons of teams like this one."""
        return FEWEST_COMPARISONS * PARTS * FEWEST_EPISODES * self._sampler(team).work <= self.work

    def begin(self, teams: list[Team], budget: Budget) -> None:
        """Improve the best of these teams, or of those in which the agents take turns."""
        actions = min(max(self.model.spaces.action_counts), TURN_ACTIONS)
        teams = [*teams, *map(self._taking_turns, range(1, actions))]
        self._keep(first := teams[int(np.argmax(self.values(teams, budget)))], None)
        self.improve_best(budget)
        if self.best is first:
            self.shake_best(budget)

    def values(self, teams: Sequence[Team], budget: Budget) -> list[float]:
        """Estimate the teams' values on common random numbers."""
        seed = self._seed()
        return [float(self._returns(team, seed, budget).mean()) for team in teams]

    def keep_if_better(self, team: Team, budget: Budget) -> None:
        old, new = self.values([self.best, team], budget)
        if new > old:
            self._keep(team, None)

    def improve_best(self, budget: Budget) -> None:
        for team, returns in self._improvements(self.best, budget):
            self._keep(team, returns)

    def _keep(self, team: Team, returns: Floats | None) -> None:
        self.best = team
        self.task.propose(lambda: team, returns)
        self.task.check()

    def _taking_turns(self, action: int) -> Team:
        """Return the team in which one agent after the other takes an action, and the rest 0."""
        spaces, agents = self.model.spaces, len(self.model.agents)
        period, team = int(min(agents, self.task.horizon, LONGEST_PLAN)), []
        phase = np.arange(period)
        for agent, observations in enumerate(spaces.observation_counts):
            taken = (phase == agent % period) * min(action, spaces.action_counts[agent] - 1)
            team.append(controller(taken, np.tile((phase[:, None] + 1) % period, observations)))
        return team

    def _improvements(self, team: Team, budget: Budget) -> Iterator[tuple[Team, Floats]]:
        """Yield better teams with some of their returns, until a whole pass gains nothing."""
        idle, self._copying = 0, COPYING_SHARE
        while idle < self.pass_rounds and self.has_time(budget):
            began, seed, changes = budget.clock(), self._seed(), self._changes(team, 0.0, budget)
            before = self._returns(team, seed, budget)
            team, after = self._with_gainful(team, before, changes, seed, MOST_HALVINGS, budget)
            gain, error = mean_and_error(after - before)
            enough = max(ERRORS_TO_GO_ON * error, SHARE_TO_GO_ON * abs(after.mean()))
            idle = 0 if gain > enough else idle + 1
            self._copying = self._copying / 3 if idle else min(2 * self._copying, COPYING_SHARE)
            self._round_seconds = budget.clock() - began
            if gain > 0:
                yield team, after

    def shake_best(self, budget: Budget) -> None:
        """Let the agents respond to teammates that stray, less and less."""
        team = self.best
        for straying in np.repeat(STRAYING, self.pass_rounds):
            if self.has_time(budget):
                team = _changed(team, self._changes(team, straying, budget))
        if team is not self.best:
            self.keep_if_better(self.improved(team, budget), budget)

    def improved(self, team: Team, budget: Budget) -> Team:
        for better, _ in self._improvements(team, budget):
            team = better
        return team

    def has_time(self, budget: Budget) -> bool:
        """Whether another round fits."""
        return budget.used < 1 and budget.clock() + self._round_seconds < budget.seconds

    def _with_gainful(
        self,
        team: Team,
        returns: Floats,
        changes: list[Change],
        seed: int,
        halvings: int,
        budget: Budget,
    ) -> tuple[Team, Floats]:
        """Make all the changes if the team gains by that, and else try each half of them."""
        if not changes:
            return team, returns
        new = _changed(team, changes)
        if (new_returns := self._returns(new, seed, budget)).mean() > returns.mean():
            return new, new_returns
        middle = len(changes) // 2
        for half in (changes[:middle], changes[middle:]) if middle and halvings else ():
            team, returns = self._with_gainful(team, returns, half, seed, halvings - 1, budget)
        return team, returns

    def _changes(self, team: Team, straying: float, budget: Budget) -> list[Change]:
        """Let the next agents respond. Each response is followed by its copies."""
        rng, recording = self.task.rng, self._recording(team, straying, budget)
        agents = [*dict.fromkeys(next(self._turns) for _ in range(self.responders))]
        responses = dict[int, Graph | None]()

        def job(agent: int) -> Job:
            part = replace(budget.fork(), memory=budget.memory / min(len(agents), MOST_RESPONDERS))

            def merge(graph: Graph | None) -> None:
                responses[agent] = graph
                budget.spend(part.spent)

            threads = self.threads if len(agents) == 1 else 1
            arguments = agent, team[agent], recording, self._seed(), part, threads
            return Job(partial(self._response, *arguments), merge)

        work_on([*map(job, agents)], budget.fork(self.work), self.threads)
        changes, served = dict[int, Graph](), set[int]()
        for agent, graph in responses.items():
            alike = self.scopes.alike[agent]
            if graph:
                changes[agent] = graph
            if graph and len(alike) >= FEWEST_ALIKE and alike[0] not in served:
                served.add(alike[0])
                others = (other for other in alike if other not in responses)
                changes |= {other: graph for other in others if rng.random() < self._copying}
        return [*changes.items()]

    def _response(
        self, agent: int, present: Graph, recording: Small, seed: int, budget: Budget, threads: int
    ) -> Graph | None:
        """Return a policy that earns more in the agent's local model, if one is found."""
        horizon, discount = self.task.horizon, self.model.discount
        if horizon > LONGEST_PLAN:
            horizon, discount = math.inf, min(discount, HIGHEST_DISCOUNT)
        finite = horizon == recording.shape[1]
        with contextlib.suppress(MemoryError):
            model = local_model(
                self.model.network, self.scopes[agent], recording, discount, finite, budget
            )
            task = Task(Transform(model), horizon, seed, Incumbent(budget))
            # Its proof must not stop the team's search.
            task.incumbent = Incumbent(Budget(), margin=task.incumbent.margin, seeks_small=False)
            before = task.offer_start([present])
            wanted = SOLVING_WORK * len(task.tables.probability) * min(horizon, PAID_STEPS)
            work = max(min(wanted, MOST_SOLVING_SHARE * self.work), LEAST_SOLVING_WORK)
            search = PointSearch(task, budget.part(work))
            alone(search.next_job, search.budget, threads)
            if task.incumbent.best and task.incumbent.value > before:
                return task.incumbent.best.make_graphs()[0]
        return None

    def _returns(self, team: Team, seed: int, budget: Budget) -> Floats:
        sampler, parts = self._sampler(team), list[Floats]()
        count, meter = self._episodes(sampler) // PARTS, budget.meter
        rngs = np.random.default_rng(seed).spawn(PARTS)
        jobs = [Job(partial(sampler.returns, count, rng, meter), parts.append) for rng in rngs]
        work_on(jobs, budget.fork(self.work), self.threads)
        budget.spend(PARTS * count * sampler.work)
        budget.check()
        return np.concatenate(parts)

    def _recording(self, team: Team, straying: float, budget: Budget) -> Small:
        """Play episodes, and return their slots as [episode, step, slot]."""
        steps = int(min(self.task.horizon, LONGEST_PLAN))
        sampler = ReturnSampler(self.model.network, team, steps, self.model.discount, straying)
        fitting = RECORDING_MEMORY * budget.memory / (2 * steps * sampler.slots)
        count = max(int(min(self._episodes(sampler), MOST_RECORDED_STEPS / steps, fitting)), PARTS)
        recording, jobs = np.zeros((count, steps, sampler.slots), np.uint16), []
        rngs = self.task.rng.spawn(PARTS)
        for part, rng in zip(np.array_split(recording, PARTS), rngs, strict=True):
            jobs.append(
                Job(partial(sampler.returns, len(part), rng, budget.meter, part), lambda _: None)
            )
        work_on(jobs, budget.fork(self.work), self.threads)
        budget.spend(count * sampler.work)
        budget.check()
        return recording

    def _sampler(self, team: Team) -> ReturnSampler:
        steps = int(min(self.task.horizon, LONGEST_EPISODE))
        return ReturnSampler(self.model.network, team, steps, self.model.discount)

    def _episodes(self, sampler: ReturnSampler) -> int:
        affordable = EPISODES_SHARE * self.work / sampler.work
        return int(np.clip(affordable, PARTS * FEWEST_EPISODES, MOST_EPISODES))

    def _seed(self) -> int:
        return int(self.task.rng.integers(2**62))

    def _shuffled_agents(self) -> Iterator[int]:
        order = self.task.rng.permutation(len(self.model.agents)).tolist()
        while True:
            yield from order


def _changed(team: Team, changes: list[Change]) -> Team:
    new = dict(changes)
    return [new.get(agent, graph) for agent, graph in enumerate(team)]
