"""Improving a team by best responses in local models, which the one-agent solver finds.

In a round, the team plays some episodes, a few agents respond to those, and the responses are kept
if the team gains on common random numbers. Agents with the same tables are offered each other's
responses. This is dynamic programming, so it finds long sequences of actions, and policies that
remember. What it cannot find is a change that needs two agents at once. That is left to shakes.py.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.transforms import Transform
from decpomdp.planners.algorithms.factored_search.episodes import Episodes, Team
from decpomdp.planners.algorithms.factored_search.local_models import local_model
from decpomdp.planners.algorithms.factored_search.outlooks import Outlook
from decpomdp.planners.algorithms.point_search import PointSearch
from decpomdp.planners.budget import Budget
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.jobs import Job, alone, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.scopes import Scopes
from decpomdp.planners.task import Task
from decpomdp.planners.values.errors import mean_and_error
from decpomdp.policies.graph import Graph

LONGEST_PLAN = 200  # for a longer horizon, a response is a controller with cycles
HIGHEST_DISCOUNT = 0.99  # at which such a controller is planned

RESPONDING_SHARE = 1 / 3  # of the team, in a round
MOST_RESPONDERS = 8
MOST_PASS_ROUNDS = 4
PATIENCE = 1.25  # so many passes may be idle
LARGE_PASS_ROUNDS = 2  # in a large team, copies reach most agents
COPYING_SHARE = 0.5  # of the like agents get a copy of a response, or fewer after idle rounds
FEWEST_ALIKE = 4  # in a smaller group, agents are better off in different roles
MOST_HALVINGS = 2  # of a set of changes that does not gain as a whole
ERRORS_TO_GO_ON = 1  # a round that gains fewer standard errors is idle
SHARE_TO_GO_ON = 0.003  # and so is one that gains a smaller share of the value

SOLVING_WORK = 40  # for an outcome of a local model, and a step
PAID_STEPS = 60  # further steps add nothing
TIMED_STEPS = 8  # as a narrowed model's outcomes are those of all steps
STEP_WORK = 6e6  # at least, for a step
LEAST_SOLVING_WORK = 5e7
LONGER = 4  # times the usual work, at most
# The solver is done once the gap is at most one of these.
LEFT_GAP = 0.002  # times what it has gained
NEGLIGIBLE_GAP = 1e-4  # times the range of the rewards
USUAL_GAP = 0.1  # likewise, after the usual work

# One fits the teammates' timing. The other is ready for them to change.
USUAL_OUTLOOKS = Outlook(), Outlook(doubt=0.05, timed=False)

Change = tuple[int, Graph]  # an agent, and its new policy


@dataclass(eq=False)
class Responder:
    """Rounds of best responses. Each thread needs one of its own."""

    scopes: Scopes
    episodes: Episodes
    solving_work: float  # at most, for one response
    rng: np.random.Generator
    outlooks: Sequence[Outlook] = USUAL_OUTLOOKS  # after an idle round, the next one is taken
    round_seconds: float = 0.0  # of the latest
    settled: Team | None = None  # the latest team that a whole pass did not improve
    copying: float = COPYING_SHARE
    _turns: Iterator[int] = field(init=False)

    def __post_init__(self) -> None:
        agents = len(self.scopes.variables)
        self.responders = int(np.clip(RESPONDING_SHARE * agents, 1, MOST_RESPONDERS))
        self.pass_rounds = min(math.ceil(agents / self.responders), MOST_PASS_ROUNDS)
        if self.responders == MOST_RESPONDERS:
            self.pass_rounds = LARGE_PASS_ROUNDS
        self._turns = cycle(self.rng.permutation(agents).tolist())

    def has_time(self, budget: Budget) -> bool:
        """Whether another round fits."""
        return budget.used < 1 and budget.clock() + self.round_seconds < budget.seconds

    def next_agents(self) -> list[int]:
        return [*dict.fromkeys(next(self._turns) for _ in range(self.responders))]

    def improvements(
        self, team: Team, budget: Budget, passes: float = PATIENCE
    ) -> Iterator[tuple[Team, Floats]]:
        """Yield better teams with their returns, until so many passes have gained nothing."""
        idle, self.copying, outlooks = 0, COPYING_SHARE, cycle(self.outlooks)
        outlook, patience = next(outlooks), math.ceil(self.pass_rounds * passes)
        while idle < patience and self.has_time(budget):
            began, seed = budget.clock(), self.seed()
            changes = self.changes(team, self.next_agents(), outlook, budget)
            before = self.episodes.returns(team, seed, budget)
            team, after = self._with_gainful(team, before, changes, seed, MOST_HALVINGS, budget)
            gain, error = mean_and_error(after - before)
            enough = max(ERRORS_TO_GO_ON * error, SHARE_TO_GO_ON * abs(after.mean()))
            idle = 0 if gain > enough else idle + 1
            self.copying = self.copying / 3 if idle else min(2 * self.copying, COPYING_SHARE)
            outlook = next(outlooks) if idle else outlook
            self.round_seconds = budget.clock() - began
            if gain > 0:
                yield team, after
        if idle >= self.pass_rounds:
            self.settled = team

    def improved(self, team: Team, budget: Budget, passes: float = PATIENCE) -> Team:
        for better, _ in self.improvements(team, budget, passes):
            team = better
        return team

    def changes(
        self, team: Team, agents: Sequence[int], outlook: Outlook, budget: Budget
    ) -> list[Change]:
        """Let some agents respond. Each response is followed by its copies."""
        recording = self.episodes.recording(team, LONGEST_PLAN, self.seed(), budget)
        responses, threads = dict[int, Graph | None](), self.episodes.threads

        def job(agent: int) -> Job:
            part = replace(budget.fork(), memory=budget.memory / min(len(agents), MOST_RESPONDERS))

            def merge(graph: Graph | None) -> None:
                responses[agent] = graph
                budget.spend(part.spent)

            question = agent, team[agent], recording, outlook, self.seed()
            return Job(
                partial(self._response, *question, part, threads if len(agents) == 1 else 1), merge
            )

        work_on([*map(job, agents)], budget.fork(self.solving_work), threads)
        changes, served = dict[int, Graph](), set[int]()
        for agent, graph in responses.items():
            alike = self.scopes.alike[agent]
            if graph:
                changes[agent] = graph
            if graph and len(alike) >= FEWEST_ALIKE and alike[0] not in served:
                served.add(alike[0])
                others = (other for other in alike if other not in responses)
                changes |= {other: graph for other in others if self.rng.random() < self.copying}
        return [*changes.items()]

    def seed(self) -> int:
        return int(self.rng.integers(2**62))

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
        new = changed(team, changes)
        if (new_returns := self.episodes.returns(new, seed, budget)).mean() > returns.mean():
            return new, new_returns
        middle = len(changes) // 2
        for half in (changes[:middle], changes[middle:]) if middle and halvings else ():
            team, returns = self._with_gainful(team, returns, half, seed, halvings - 1, budget)
        return team, returns

    def _response(
        self,
        agent: int,
        present: Graph,
        recording: Small,
        outlook: Outlook,
        seed: int,
        budget: Budget,
        threads: int,
    ) -> Graph | None:
        """Return a policy that earns more in the agent's local model, if one is found."""
        horizon, discount = self.episodes.horizon, self.episodes.discount
        if horizon > LONGEST_PLAN:
            horizon, discount = math.inf, min(discount, HIGHEST_DISCOUNT)
        with contextlib.suppress(MemoryError):
            model = local_model(
                self.episodes.network,
                self.scopes,
                agent,
                recording,
                horizon,
                discount,
                outlook,
                budget,
            )
            task = Task(Transform(model), horizon, seed, Incumbent(budget))
            # Its proof must not stop the team's search.
            task.incumbent = Incumbent(Budget(), margin=task.incumbent.margin, seeks_small=False)
            before = task.offer_start([present])
            self._solve(task, before, outlook, budget, threads)
            if task.incumbent.best and task.incumbent.value > before:
                return task.incumbent.best.make_graphs()[0]
        return None

    def _solve(
        self, task: Task, before: float, outlook: Outlook, budget: Budget, threads: int
    ) -> None:
        """Run the one-agent solver for the usual work, or longer if its gap is then still wide."""
        steps, spread = min(task.horizon, PAID_STEPS), float(np.ptp(task.tables.reward))
        sweep = len(task.tables.probability) * (TIMED_STEPS if outlook.narrow else steps)
        usual = max(SOLVING_WORK * sweep, STEP_WORK * steps, LEAST_SOLVING_WORK)
        search = PointSearch(
            task, budget.part(max(min(LONGER * usual, self.solving_work), LEAST_SOLVING_WORK))
        )

        def next_job() -> Job | None:
            value, bound = task.incumbent.value, task.incumbent.upper_bound
            enough = spread * (USUAL_GAP if search.budget.spent > usual else NEGLIGIBLE_GAP)
            return (
                None
                if bound - value <= max(LEFT_GAP * (value - before), enough)
                else search.next_job()
            )

        alone(next_job, search.budget, threads)


def changed(team: Team, changes: Sequence[Change]) -> Team:
    new = dict(changes)
    return [new.get(agent, graph) for agent, graph in enumerate(team)] if new else team
