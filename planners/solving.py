"""The one way in: solve runs any planner, and bound looks for an upper bound alone."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from decpomdp.core.errors import (
    DecPomdpError,
    NoPolicyError,
    check_seed,
    positive_number,
    real_number,
    unknown,
)
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_any_horizon, is_infinite
from decpomdp.core.options import checked_options, keyword_defaults
from decpomdp.core.progress import Update, progress_bar
from decpomdp.envs.models.factored.model import FactoredModel, cheap_fingerprint
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.transforms.reduction import Reduction, reduction_of
from decpomdp.planners.algorithms import anytime, baga, dp, imbdp, jesp, maa, mbdp, pbdp
from decpomdp.planners.algorithms.anytime.starts import fitted_start
from decpomdp.planners.bounds import deep_bounds, shallow_bounds
from decpomdp.planners.bounds.factored import all_bounds
from decpomdp.planners.budget import GIGABYTE, Budget, Stopped
from decpomdp.planners.endless import EndlessTask
from decpomdp.planners.explored import for_the_env
from decpomdp.planners.factored import FactoredTask, is_worth_flattening
from decpomdp.planners.frontier import Entry, Frontier
from decpomdp.planners.graphs import graphs_of
from decpomdp.planners.incumbent import Candidate, Incumbent
from decpomdp.planners.running import run
from decpomdp.planners.solution import Bound, Progress, Solution, Status
from decpomdp.planners.task import Task, plain_bound
from decpomdp.planners.values.errors import swing_of, with_missed
from decpomdp.policies.graph import Graph
from decpomdp.policies.policy import Policy, unwrapped

PLANNERS: dict[str, Callable[..., None]] = {
    "anytime": anytime.plan,
    "mbdp": mbdp.plan,
    "imbdp": imbdp.plan,
    "maa": maa.plan,
    "dp": dp.plan,
    "pbdp": pbdp.plan,
    "jesp": jesp.plan,
    "baga": baga.plan,
}
ENDLESS = ("anytime",)  # the planners that take an EndlessTask
FACTORED = ("anytime",)  # and those that take a FactoredTask
CONDENSING = ("anytime", "maa")  # the others see every observation, as in their papers

MEMORY_LIMIT = 4.0  # in GB; a fixed default, so that results do not depend on the machine
INTERPRETER_BYTES = 300 * 2**20  # Python with NumPy and Numba loaded
LEAST_MEMORY = 0.25  # of the limit is the planner's, even if the model and Python take more
SHALLOW_WORK, SHALLOW_SHARE = 2e8, 0.05  # at most, for the bound that every solution carries
FIRST_RESULT = 0.25  # seconds that even a shorter time limit leaves for a first result
BOUND_WORK = 1e10  # by bound, without a time limit
BOUND_TIME = 0.97  # of a time limit, so that the last search can hand in its bound

Found = Incumbent | Frontier | FactoredTask
Result = TypeVar("Result", Solution, Bound)


def solve(
    model: Model | FilePath,
    horizon: float,
    planner: str = "anytime",
    *,
    seed: int = 0,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    target: float | None = None,
    progress: Progress | bool | None = None,
    **options: Any,
) -> Solution:
    """Plan a joint policy. `options` are the planner's own; docs/planners.md lists them.

    At a horizon of math.inf it is a controller with cycles, of at most `max_nodes` nodes an agent.

    Planning ends at the time limit in seconds, at the memory limit in GB, at the target value, or
    on Ctrl-C, with the best policy so far. Without a time limit, one seed gives one result.
    `progress` is called often with the share of work done, the best value and the upper bound;
    True draws a bar on a terminal.
    """
    given = {key: unwrapped(value) for key, value in options.items()}
    check_endless(planner, horizon, given)
    options = {key: _plain(value) for key, value in planner_options(planner, given).items()}
    problem, seed = as_model(model), check_seed(seed)
    horizon = check_any_horizon(horizon, problem.horizon, problem.discount)
    budget = budget_for(None, time_limit, memory_limit)
    goal = math.inf if target is None else real_number("target", target)
    settings = {"planner": planner, "seed": seed, "time_limit": time_limit}
    settings |= {"memory_limit": memory_limit, "target": target, "discount": problem.discount}
    settings |= options | ({"start": repr(options["start"])} if options.get("start") else {})
    settings = {key: _plain(value) for key, value in settings.items()}
    if isinstance(options.get("start"), Policy):
        options["start"] = fitted_start(options["start"], problem, horizon)
    if factors := _as_factors(problem, planner, options.get("flatten"), budget):
        task = FactoredTask.of(factors, horizon, seed, budget, goal)
        shortage = _run(planner, task, lambda: PLANNERS[planner](task, **options), progress)
        return _factored_solution(factors, replace(task), settings, shortage)
    problem = problem.flatten()
    plain, budget.memory = reduction_of(problem), budget_for(problem, None, memory_limit).memory
    found = _nothing_found(problem, horizon, budget, goal)
    starts = [options["start"].graphs] if isinstance(options.get("start"), Policy) else []
    if starts:
        start = plain.reduced(starts[0])
        options["start"] = Policy(plain.model.spaces, start, horizon + plain.lead)

    def work() -> None:
        task = _task(plain, horizon, seed, found, condense=planner in CONDENSING)
        brief = budget.share(SHALLOW_SHARE).part(SHALLOW_WORK)
        found.tighten(min(shallow_bounds(*task.to_bound, brief)[0].values()))
        PLANNERS[planner](task, **options)

    shortage = _run(planner, found, work, progress)
    found = replace(found)  # work that was left behind must not change the result
    if (best := found.best) is None:
        raise _no_policy(budget, settings, shortage)
    policy = None
    while policy is None:  # a large one takes a moment, in which Ctrl-C must not lose it
        try:
            policy = Policy(
                problem.spaces, _graphs(plain, best), horizon, problem.fingerprint, settings
            )
        except KeyboardInterrupt:
            budget.halt("interrupted")
    proven, sizes = found.proven, tuple[tuple[int, float], ...]()
    if isinstance(found, Frontier) and isinstance(best, Entry):
        proven = found.upper_bound <= found.floor(best)
        sizes = tuple((own.size, own.value) for own in found.entries)
    stopped = "optimal" if proven and not budget.interrupted else _stopped(budget)
    solution = Solution(
        policy,
        best.value,
        best.value if proven else found.upper_bound,
        proven,
        budget.clock(),
        settings,
        stopped,
        tuple(found.history),
        dict(found.details),
        sizes=sizes,
    )
    return for_the_env(problem, solution, starts) if problem.native_values.explored else solution


def bound(
    model: Model | FilePath,
    horizon: float,
    *,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    effort: float = 1.0,
    progress: Progress | bool | None = None,
) -> Bound:
    """A value that no joint policy exceeds.

    Without a time limit it does up to `effort` times a fixed amount of work, about ten seconds'.
    """
    problem = as_model(model)
    horizon = check_any_horizon(horizon, problem.horizon, problem.discount)
    fixed = positive_number("effort", effort) * BOUND_WORK
    budget = budget_for(None, time_limit, memory_limit).part(math.inf if time_limit else fixed)
    parts: dict[str, float] = {}
    if factors := _as_factors(problem, FACTORED[0], None, budget):
        found: Found = FactoredTask.of(factors, horizon, 0, budget)
    else:
        problem = problem.flatten()
        budget.memory = budget_for(problem, None, memory_limit).memory
        found = _nothing_found(problem, horizon, budget)

    def work() -> None:
        early = replace(budget, seconds=BOUND_TIME * budget.seconds)
        if isinstance(found, FactoredTask):
            bounds = all_bounds(found.network, horizon, found.discount, early)
        else:
            task = _task(reduction_of(problem.flatten()), horizon, 0, found, condense=True)
            bounds = deep_bounds(*task.to_bound, early)
        for kind, value in bounds:
            parts[kind] = min(parts.get(kind, math.inf), value)
            found.tighten(value)

    _run("bound", found, work, progress)
    return Bound(
        found.upper_bound, dict(parts), budget.clock(), _stopped(budget), problem.estimated
    )


def uninterrupted(result: Result) -> Result:
    """For a caller with more to do: pass on the Ctrl-C that solve or bound took as a stop."""
    if result.stopped == "interrupted":
        raise KeyboardInterrupt
    return result


def planner_options(planner: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """All of a planner's options: the given ones, checked, and the defaults for the rest."""
    if not isinstance(planner, str) or planner not in PLANNERS:
        raise unknown("planner", planner, PLANNERS)
    for key in given.keys() - keyword_defaults(PLANNERS[planner]).keys():
        if takers := [name for name, plan in PLANNERS.items() if key in keyword_defaults(plan)]:
            raise DecPomdpError(
                f"{key} is not an option of {planner}, but of {' and '.join(takers)}"
            )
    return checked_options(planner, PLANNERS[planner], given)


def check_endless(planner: str, horizon: float, options: Mapping[str, Any]) -> None:
    """Refuse what is only for finite horizons at an infinite one, and the other way round."""
    if not is_infinite(horizon):
        if planner in ENDLESS and options.get("max_nodes") is not None:
            raise DecPomdpError(
                "max_nodes is for an infinite horizon. At a finite one, width limits a step's nodes"
            )
    elif isinstance(planner, str) and planner in PLANNERS.keys() - ENDLESS:
        raise DecPomdpError(
            f"{planner} needs a finite horizon. For an infinite one, use {' or '.join(ENDLESS)}"
        )


def budget_for(model: TableModel | None, time_limit: float | None, memory_limit: float) -> Budget:
    """The model's tables, if it is given, take their part of the memory."""
    limit = positive_number("memory_limit", memory_limit) * GIGABYTE
    tables = sum(own.table.nbytes for own in {model, reduction_of(model).model}) if model else 0
    free = limit - INTERPRETER_BYTES - tables
    seconds = math.inf if time_limit is None else positive_number("time_limit", time_limit)
    return Budget(seconds, max(free, LEAST_MEMORY * limit))


def shown_on(update: Update) -> Progress:
    """Progress for a bar."""

    def show(status: Status) -> None:
        best = f"best {status.value:.6g}  " if math.isfinite(status.value) else ""
        update(status.done, f"{best}bound {status.upper_bound:.6g}")

    return show


def _as_factors(
    model: Model, planner: str, flatten: bool | None, budget: Budget
) -> FactoredModel | None:
    """The model, if it is to stay factored. Where it must be flattened and cannot, this says so."""
    if not isinstance(model, FactoredModel):
        if flatten is False:
            raise DecPomdpError("flatten=False needs a FactoredModel, and this model is a table")
        return None
    wanted = is_worth_flattening(model, budget) if flatten is None else flatten
    if planner in FACTORED and not wanted:
        return model
    try:
        model.flatten()
    except DecPomdpError as error:
        what = "flatten=True" if flatten else planner
        raise DecPomdpError(f"{what}: {error}. The default planner needs no table") from None
    return None


def _factored_solution(
    model: FactoredModel, task: FactoredTask, settings: dict[str, Any], shortage: str | None
) -> Solution:
    task.conclude_in_haste()
    if (best := task.best) is None:
        raise _no_policy(task.budget, settings, shortage)
    value, error = best.value, 0.0
    if best.episodes:  # they may have missed a rare, costly event, and so have passed the bound
        value = min(value, task.upper_bound)
        error = with_missed(best.error, swing_of(model, task.horizon), best.episodes)
    return Solution(
        Policy(model.spaces, tuple(best.graphs), task.horizon, cheap_fingerprint(model), settings),
        value,
        best.value if task.proven else task.upper_bound,
        task.proven,
        task.budget.clock(),
        settings,
        "optimal" if task.proven and not task.budget.interrupted else _stopped(task.budget),
        tuple(task.history),
        {"episodes": best.episodes} if best.episodes else {},
        best.episodes > 0,
        error,
    )


def _no_policy(budget: Budget, settings: Mapping[str, Any], shortage: str | None) -> BaseException:
    if budget.interrupted:
        return KeyboardInterrupt()
    limit = f"time limit of {settings['time_limit']} s"
    if shortage:
        limit = f"memory limit of {settings['memory_limit']:g} GB: {shortage}"
    elif not budget.reason:
        limit = f"limit of max_nodes={settings.get('max_nodes')}, as agents must heed their masks"
    return NoPolicyError(f"{settings['planner']} found no policy within the {limit}")


def _nothing_found(
    model: Model, horizon: float, budget: Budget, target: float = math.inf
) -> Incumbent | Frontier:
    kind = Frontier if horizon == math.inf else Incumbent
    return kind(budget, target, upper_bound=plain_bound(model, horizon))


def _task(
    plain: Reduction, horizon: float, seed: int, found: Incumbent | Frontier, condense: bool
) -> Task:
    if isinstance(found, Frontier):
        return EndlessTask(plain, seed, found)
    return Task(plain.model, int(horizon) + plain.lead, seed, found.budget, found, condense)


def _graphs(plain: Reduction, best: Candidate | Entry) -> tuple[Graph, ...]:
    if isinstance(best, Entry):
        return best.graphs
    return plain.restored(graphs_of(plain.model.spaces, best.policy))


def _run(title: str, found: Found, work: Callable[[], None], progress: Any) -> str | None:
    """Returns what ran out of memory, if anything."""
    if not (callable(progress) or progress in (None, True, False)):
        raise DecPomdpError(f"progress must be True or a function, not {progress!r:.80}")
    budget = found.budget

    def watch() -> None:
        if found.best or budget.clock() >= FIRST_RESULT:
            budget.check_clock()
        if progress:
            progress(
                Status(min(max(budget.progress, budget.used), 1.0), found.value, found.upper_bound)
            )

    with contextlib.ExitStack() as stack:
        if progress and not callable(progress):
            progress = shown_on(stack.enter_context(progress_bar(title)))
        future = run(budget, work, watch)
    error = future.exception() if future.done() else None
    if isinstance(error, MemoryError):
        budget.halt("memory limit")
        return str(error) or "the machine ran out of memory"
    if error and not isinstance(error, Stopped):
        raise error
    return None


def _stopped(budget: Budget) -> str:
    return "interrupted" if budget.interrupted else budget.reason or "finished"


def _plain(setting: Any) -> Any:
    """NumPy's numbers as Python's, which JSON can hold."""
    return getattr(setting, "item", lambda: setting)()
