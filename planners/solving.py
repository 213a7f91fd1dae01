"""The one way in: solve runs any planner, and bound looks for an upper bound alone."""

import contextlib
import importlib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

from threadpoolctl import threadpool_limits

from decpomdp.core.errors import (
    DecPomdpError,
    check_seed,
    positive_number,
    real_number,
    unknown,
)
from decpomdp.core.files import FilePath
from decpomdp.core.limits import is_infinite
from decpomdp.core.options import checked_options, keyword_defaults
from decpomdp.core.processes import cores
from decpomdp.core.progress import ProgressUpdate, progress_bar
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.transforms import Transform
from decpomdp.envs.transforms.factored_reduction import factored_reduction_of
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.planners.algorithms import anytime, baga, dp, imbdp, jesp, maa, mbdp, pbdp
from decpomdp.planners.algorithms.starts import fitted_start
from decpomdp.planners.apart import bounded_apart, parts_to_solve
from decpomdp.planners.bounds import deep_bounds, first_bound
from decpomdp.planners.bounds.factored import all_bounds
from decpomdp.planners.bounds.greatest_reward import plain_bound
from decpomdp.planners.budget import GIGABYTE, Budget, Stopped
from decpomdp.planners.explored import for_the_env
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.kernels.helpers import helpers
from decpomdp.planners.preparing import is_better_flat
from decpomdp.planners.reports import solution_of, why_no_policy, why_stopped
from decpomdp.planners.running import run
from decpomdp.planners.scopes import Scopes
from decpomdp.planners.solution import Bound, Progress, Solution, Status
from decpomdp.planners.task import Abilities, Task
from decpomdp.planners.values.ending import NO_TABLE, checked_horizon, is_undiscounted
from decpomdp.planners.values.factored.sampled import check_episodes_suffice
from decpomdp.policies.policy import Policy, nearest_policy, read_policy, unwrapped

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

MEMORY_LIMIT = 4.0  # in GB; a fixed default, so that results do not depend on the machine
INTERPRETER_BYTES = 300 * 2**20  # Python with NumPy and Numba loaded
LEAST_MEMORY = 0.25  # of the limit is the planner's, even if the model and Python take more
FIRST_RESULT = 0.25  # seconds that even a shorter time limit leaves for a first result

BOUND_WORK = 1e10  # of bound, without a time limit
BOUND_TIME = 0.97  # of a time limit, so that the last search can hand in its bound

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
    """Plan a joint policy.

    Planning ends at a limit, at the target, at a proof or on Ctrl-C, with the best policy so far.

    Args:
        model: A Model, a built-in problem's name, a file's path or one of our envs.
        horizon: The number of steps. With math.inf, each agent gets a controller with cycles. A
            discount of 1 then needs a problem that ends.
        planner: One of those that `decpomdp list` shows.
        seed: Without a time limit, one seed gives one result.
        time_limit: In seconds. Compiling does not count.
        memory_limit: In GB, for the whole process.
        target: A value at which to stop.
        progress: True draws a bar on a terminal. A function is called often with an object that has
            `done`, `value` and `upper_bound`.
        **options: The planner's own, such as `effort`, `start`, `threads`, `flatten` or
            `max_nodes` for the default.

    Returns:
        A Solution: the policy, its value, and a bound on that of any policy.

    Example:
        >>> solution = decpomdp.solve("tiger", 3)
        >>> round(solution.value, 4), solution.optimal
        (5.1908, True)
    """
    given = {key: unwrapped(value) for key, value in options.items()}
    if isinstance(path := given.get("start"), str | os.PathLike) and os.path.isfile(path):
        model = as_model(model)
        given["start"] = nearest_policy(read_policy(path, model))
    check_horizon_suits(planner, horizon, given)
    options = {key: _plain(value) for key, value in planner_options(planner, given).items()}
    problem, seed = as_model(model), check_seed(seed)
    horizon = checked_horizon(problem, horizon)
    budget = budget_for(time_limit, memory_limit)
    goal = math.inf if target is None else real_number("target", target)
    shared = {"planner": planner, "seed": seed, "time_limit": time_limit}
    shared |= {"memory_limit": memory_limit, "target": target, "discount": problem.discount}
    settings = shared | {key: value for key, value in options.items() if key not in shared}
    settings |= {"start": repr(options["start"])} if options.get("start") else {}
    settings = {key: _plain(value) for key, value in settings.items()}

    start = options.get("start")
    starts = [fitted_start(start, problem, horizon).graphs] if isinstance(start, Policy) else []
    flatten = options.get("flatten")
    if flatten is None and options.get("max_nodes") and problem.tabular:
        flatten = True
    problem, transform = _for_planner(problem, horizon, planner, flatten, budget, memory_limit)
    for graphs in map(transform.translated, starts):
        options["start"] = Policy(transform.model.spaces, graphs, horizon + transform.lead)
    if isinstance(problem, FactoredModel):
        check_episodes_suffice(horizon, problem.discount)
    incumbent, tasks = Incumbent(budget, goal, plain_bound(problem, horizon)), list[Task]()

    plan, abilities = PLANNERS[planner], Abilities.of(PLANNERS[planner])

    def work() -> None:
        task = Task(transform, horizon, seed, incumbent, abilities.condensed_tables)
        tasks.append(task)
        if isinstance(problem, TableModel):
            task.tighten(first_bound(*task.to_bound, budget))
        plan(task, **options)

    ahead = abilities.compiled_ahead if isinstance(problem, TableModel) else ()
    with helpers(ahead, options.get("threads") or cores()), _own_threads_only(problem):
        shortage = _run(planner, incumbent, work, progress)
    final = replace(incumbent)  # work that was left behind must not change the result
    for task in tasks:
        task.conclude(final)
    if (best := final.best) is None:
        raise why_no_policy(budget, settings, shortage, any(task.passed_over for task in tasks))
    solution = solution_of(problem, horizon, final, best, settings)
    if problem.native_values.explored:
        return for_the_env(problem.flatten(), solution, [*starts])
    return solution


def bound(
    model: Model | FilePath,
    horizon: float,
    *,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    effort: float = 1.0,
    progress: Progress | bool | None = None,
) -> Bound:
    """Find a value that no joint policy exceeds.

    Args:
        model: A Model, a built-in problem's name, a file's path or one of our envs.
        horizon: The number of steps, or math.inf.
        time_limit: In seconds. Compiling does not count.
        memory_limit: In GB, for the whole process.
        effort: Without a time limit, multiplies a fixed amount of work, about ten seconds'.
        progress: As for solve.

    Returns:
        A result with `upper_bound`, the bound of each kind in `parts`, `seconds` and `stopped`. If
        it is `estimated`, it bounds a model that was sampled from an env, and not that env.

    Example:
        >>> round(decpomdp.bound("tiger", 3, effort=0.01).upper_bound, 4)
        5.1908
    """
    problem = as_model(model)
    horizon = checked_horizon(problem, horizon)
    fixed = positive_number("effort", effort) * BOUND_WORK
    budget = budget_for(time_limit, memory_limit).part(math.inf if time_limit else fixed)
    problem, transform = _for_planner(problem, horizon, "anytime", None, budget, memory_limit)
    incumbent = Incumbent(budget, upper_bound=plain_bound(problem, horizon))
    parts: dict[str, float] = {}

    def work() -> None:
        task = Task(transform, horizon, 0, incumbent, condense=True)
        pieces = parts_to_solve(task)
        if not pieces:
            _tighten(task, budget.work, parts)
            return
        for _ in bounded_apart(
            task, pieces, None, lambda piece, _: _tighten(piece, budget.work / len(pieces), {})
        ):
            pass
        parts["apart"] = incumbent.upper_bound

    with _own_threads_only(problem):
        _run("bound", incumbent, work, progress)
    return Bound(
        incumbent.upper_bound, dict(parts), budget.clock(), why_stopped(budget), problem.estimated
    )


def _tighten(task: Task, work: float, by_kind: dict[str, float]) -> None:
    """Look for all kinds of bounds, and note the least of each."""
    early = replace(task.budget.part(work), seconds=BOUND_TIME * task.budget.seconds)
    if isinstance(task.model, FactoredModel):
        bounds = all_bounds(Scopes(task.model.network), task.horizon, task.model.discount, early)
    else:
        bounds = deep_bounds(*task.to_bound, early)
    for kind, value in bounds:
        by_kind[kind] = min(by_kind.get(kind, math.inf), value)
        task.tighten(value)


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


def check_horizon_suits(planner: str, horizon: float, options: Mapping[str, Any]) -> None:
    """Refuse what is only for finite horizons at an infinite one, and the other way round."""
    if not isinstance(planner, str) or planner not in PLANNERS:
        return
    able = [name for name, plan in PLANNERS.items() if Abilities.of(plan).infinite_horizon]
    if is_infinite(horizon):
        if planner not in able:
            raise DecPomdpError(
                f"{planner} needs a finite horizon. For an infinite one, use {' or '.join(able)}"
            )
    elif planner == "anytime" and options.get("max_nodes") is not None:
        raise DecPomdpError(
            "max_nodes is for an infinite horizon. At a finite one, width limits a step's nodes"
        )


def budget_for(
    time_limit: float | None, memory_limit: float, model: TableModel | None = None
) -> Budget:
    """A budget from the user's limits. The model's tables take their part of the memory."""
    limit = positive_number("memory_limit", memory_limit) * GIGABYTE
    held = {model, reduction_of(model).model} if model else set()
    free = limit - INTERPRETER_BYTES - sum(each.table.nbytes for each in held)
    seconds = math.inf if time_limit is None else positive_number("time_limit", time_limit)
    return Budget(seconds, max(free, LEAST_MEMORY * limit))


def shown_on(update: ProgressUpdate) -> Progress:
    """Progress for a bar."""

    def show(status: Status) -> None:
        best = f"best {status.value:.6g}  " if math.isfinite(status.value) else ""
        update(status.done, f"{best}bound {status.upper_bound:.6g}")

    return show


def _for_planner(
    model: Model,
    horizon: float,
    planner: str,
    flatten: bool | None,
    budget: Budget,
    memory_limit: float,
) -> tuple[Model, Transform[Model]]:
    """The model as factors or as a table, and the transform to what the planner gets.

    A table is charged to the budget's memory.
    """
    if isinstance(model, FactoredModel):
        wanted = is_better_flat(model, horizon, budget) if flatten is None else flatten
        if Abilities.of(PLANNERS[planner]).factors and not wanted:
            if is_undiscounted(horizon, model.discount):
                raise DecPomdpError(NO_TABLE)
            return model, factored_reduction_of(model)
    elif flatten is False:
        raise DecPomdpError("flatten=False needs a FactoredModel, and this model is a table")
    try:
        table = model.flatten()
    except DecPomdpError as error:
        what = "flatten=True" if flatten else planner
        raise DecPomdpError(f"{what}: {error}. The default planner needs no table") from None
    budget.memory = budget_for(None, memory_limit, table).memory
    return table, reduction_of(table)


def _run(title: str, incumbent: Incumbent, work: Callable[[], None], progress: Any) -> str | None:
    """Do the work, and watch the clock meanwhile. Returns what ran out of memory, if anything."""
    if not (callable(progress) or progress in (None, True, False)):
        raise DecPomdpError(f"progress must be True or a function, not {progress!r:.80}")
    budget = incumbent.budget

    def watch() -> None:
        if incumbent.frontier or budget.clock() >= FIRST_RESULT:
            budget.check_clock()
        if progress:
            progress(
                Status(
                    min(max(budget.progress, budget.used), 1.0),
                    incumbent.value,
                    incumbent.upper_bound,
                )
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


def _own_threads_only(model: Model) -> contextlib.AbstractContextManager[object]:
    """On factors, threads of BLAS would fight with ours, and their number would change the sums."""
    if not isinstance(model, FactoredModel):
        return contextlib.nullcontext()
    importlib.import_module("scipy.linalg")  # it brings a BLAS of its own
    return cast(contextlib.AbstractContextManager[object], threadpool_limits(1, "blas"))


def _plain(setting: Any) -> Any:
    """NumPy's numbers as Python's, which JSON can hold."""
    return getattr(setting, "item", lambda: setting)()
