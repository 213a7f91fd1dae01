"""Solving the unconnected parts of a factored model one by one. Equal parts are solved once."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.transforms import Transform
from decpomdp.envs.transforms.parts import Part, falls_apart, parts_of
from decpomdp.planners.bounds import first_bound
from decpomdp.planners.bounds.greatest_reward import plain_bound
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.incumbent import Contender, Incumbent
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.preparing import is_worth_flattening
from decpomdp.planners.running import run
from decpomdp.planners.task import Task
from decpomdp.planners.values.value import Value
from decpomdp.policies.graph import Graph, controller

PARTS_TIME = 0.97  # of the time that is left
LEAST_SECONDS = 0.1  # for a part
FEW_PARTS = 4  # are solved apart under any time limit
GREED = 1.1  # a part may take so many times its even share of that, as many end early


class Solved(NamedTuple):
    part: Part
    incumbent: Incumbent


def parts_to_solve(task: Task) -> list[Part]:
    """List the distinct parts, or none if there is just one, or too little time for each."""
    if not (isinstance(task.model, FactoredModel) and falls_apart(task.model)):
        return []
    parts = parts_of(task.model, task.start)
    return parts if len(parts) <= max(task.budget.seconds / LEAST_SECONDS, FEW_PARTS) else []


def plan_apart(
    task: Task, parts: Sequence[Part], flatten: bool | None, plan: Callable[[Task, Part], None]
) -> None:
    """Run a planner on each part, and hand in the joint result with the sum of the bounds."""
    counts = task.model.spaces.observation_counts
    idle = (controller(np.zeros(1, int), np.zeros((1, count), int)) for count in counts)
    team = [*(task.start or idle)]
    task.propose(lambda: [*team], None)  # after a stop, it has the parts that were done
    found = list[tuple[int, Contender]]()
    for part, incumbent in bounded_apart(task, parts, flatten, plan):
        task.incumbent.margin = max(task.incumbent.margin, incumbent.margin)
        if best := incumbent.best:
            found.append((len(part.teams), best))
            graphs = best.make_graphs()
            for agents in part.teams:
                for agent, graph in zip(agents, graphs, strict=True):
                    team[agent] = graph
    if len(found) == len(parts):
        task.incumbent.keep(_together(found, partial(task.transform.restored, team)))


def bounded_apart(
    task: Task, parts: Sequence[Part], flatten: bool | None, work: Callable[[Task, Part], None]
) -> Iterator[Solved]:
    """Do some work on each part in turn, and tighten the bound by what it finds."""
    budget = task.budget
    bounds = [len(part.teams) * plain_bound(part.model, task.horizon) for part in parts]
    reasons = set[str | None]()
    for place, part in enumerate(parts):
        budget.check()
        share = min(GREED / (len(parts) - place), 1) * PARTS_TIME
        seconds = max(share * (budget.seconds - budget.clock()), 1e-3)
        incumbent = Incumbent(
            Budget(seconds, budget.memory), upper_bound=bounds[place] / len(part.teams)
        )
        _run(task, part, incumbent, flatten, work)
        bounds[place] = len(part.teams) * incumbent.upper_bound
        budget.progress = (place + 1) / len(parts)
        reasons.add(None if incumbent.proven else incumbent.budget.reason)
        yield Solved(part, incumbent)
        if budget.reason or place + 1 == len(parts):
            task.tighten(math.fsum(bounds) + ROUNDING * sum(map(abs, bounds)))
    for reason in sorted(reasons & {"memory limit", "time limit"}, key=str):
        budget.halt(str(reason))


def _run(
    whole: Task,
    part: Part,
    incumbent: Incumbent,
    flatten: bool | None,
    work: Callable[[Task, Part], None],
) -> None:
    budget, tasks, seed = incumbent.budget, list[Task](), int(whole.rng.integers(2**62))
    wanted = flatten is not False and is_worth_flattening(part.model, whole.horizon, budget)

    def begin() -> None:
        model = part.model.flatten() if wanted else part.model
        tasks.append(Task(Transform(model), whole.horizon, seed, incumbent, condense=True))
        if wanted:
            tasks[0].tighten(first_bound(*tasks[0].to_bound, budget))
        work(tasks[0], part)

    def watch() -> None:
        if incumbent.frontier or budget.clock() >= budget.seconds + LEAST_SECONDS:
            budget.check_clock()
        if reason := whole.budget.reason:
            budget.halt(reason)

    future = run(budget, begin, watch)
    if (error := future.exception()) and not isinstance(error, Stopped | MemoryError):
        raise error
    for task in tasks:
        task.conclude(incumbent)
    if isinstance(error, MemoryError):
        budget.halt("memory limit")


def _together(
    found: list[tuple[int, Contender]], graphs: Callable[[], tuple[Graph, ...]]
) -> Contender:
    """Add up the parts. Copies share one estimate, so their errors add up in full."""
    mean = math.fsum(copies * best.value.mean for copies, best in found)
    estimates = [(copies, best.value) for copies, best in found if best.value.kind != "exact"]
    value = Value.exact(mean)
    if estimates:
        error = math.hypot(*(copies * each.error for copies, each in estimates))
        episodes = min(max(each.episodes // copies, 1) for copies, each in estimates)
        value = Value("estimate", mean, error=error, episodes=episodes)
    return Contender(graphs, value, lambda: sum(copies * best.surplus for copies, best in found))
