"""Commands that judge policies."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import decpomdp
from decpomdp.cli import options
from decpomdp.cli.console import figure, note, show, working
from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.core.files import will_write
from decpomdp.core.options import value_of
from decpomdp.core.text import horizon_in_json, outwards
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.functions import names_a_function, policy_from_function

if TYPE_CHECKING:
    from decpomdp.evaluation.result import Evaluation

Diagnose = Annotated[
    bool, Option("--diagnose", help="Also find how much an agent could gain alone.")
]


def evaluate(
    model: options.ModelName,
    policy: options.PolicyName,
    horizon: options.OwnHorizon = None,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    env: Annotated[
        bool, Option("--env", help="Sample from the real env, not the compiled simulator.")
    ] = False,
    diagnose: Diagnose = False,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    as_json: options.Json = False,
) -> None:
    """Give a policy's exact value and a Monte Carlo estimate."""
    from decpomdp.evaluation.diagnosis import SampledGains
    from decpomdp.evaluation.evaluate import SamplingInterrupted

    problem, loaded, users_env = model_and_policy(model, parameters, discount, policy, horizon)
    record, lines = dict[str, Any](estimated=problem.estimated), dict[str, str]()

    def print_findings() -> None:
        steps = horizon or getattr(loaded, "horizon", problem.horizon)
        title = f"{model}, horizon {steps}, discount {problem.discount:.10g}"
        exact = None
        if record["exact"] is not None:
            exact = figure(record["exact"])
            if record["exact_deviation"] is not None:
                exact += f" (standard deviation {record['exact_deviation']:.4g})"
        elif record.get("reason"):
            exact = f"none, since {record['reason']}"
        bracket = None
        if record["exact"] is None and record["bracket"]:
            bracket = "{} to {}".format(*outwards(record["bracket"], 4))
        head = options.given(problem=title, exact=exact, bracket=bracket)
        if problem.estimated:
            head = {"problem": title}
            if "value" in record:
                head["estimate"] = (
                    f"{figure(record['value'])} (standard error {record['value_error']:.2g})"
                )
        show(record | {"discount": problem.discount}, as_json, head | lines)

    try:
        with working("evaluating"):
            found = decpomdp.evaluate(
                problem,
                loaded,
                horizon,
                episodes=episodes,
                seed=seed,
                env=users_env if env and users_env is not None else env,
            )
            lines["Monte Carlo"], agreement = sampled(found), {"agrees": found.agrees}
            record |= dataclasses.asdict(found) | agreement | {"interval": found.interval}
            record |= {"value": found.value, "value_error": found.value_error}
            if found.unknown_observations:
                lines["never explored"] = f"{found.unknown_observations:,} of the observations"
            if diagnose:
                record["solo_gains"] = decpomdp.solo_gains(problem, loaded, horizon, seed=seed)
    except KeyboardInterrupt as stop:
        if isinstance(stop, SamplingInterrupted) and stop.exact:
            record["exact"], record["exact_deviation"] = stop.exact
        if "exact" in record:
            print_findings()
        raise
    if isinstance(gains := record.get("solo_gains", {}), SampledGains):
        record["solo_gains_sampled"] = True
    for agent, gain in gains.items():
        mark = " (sampled)" * isinstance(gains, SampledGains)
        lines[f"{agent} alone"] = f"could gain at least {figure(gain)}{mark}"
    print_findings()


def compare(
    model: options.ModelName,
    horizon: options.Horizon,
    planners: options.Planners = None,
    learners: options.Learners = None,
    policies: options.Policies = None,
    seed: options.Seed = 0,
    seeds: Annotated[int, Option(help="How many seeds to run each planner and learner with.")] = 1,
    episodes: options.Episodes = None,
    reference: Annotated[
        float | None, Option(metavar="VALUE", help="What scores 1; by default the best row.")
    ] = None,
    best_known: Annotated[
        str | None,
        Option(
            metavar="VALUE", help='Or "false". By default anytime finds it, if no planner runs.'
        ),
    ] = None,
    time_limit: options.TimeLimit = None,
    diagnose: Diagnose = False,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    output: options.Outputs = None,
    paper: Annotated[bool, Option("--paper", help="Save tables as methods by problems.")] = False,
    as_json: options.Json = False,
) -> None:
    """Place policies between random and the best possible. With none named, anytime runs."""
    from decpomdp.evaluation.experiments.comparison import MOST_SEEDS
    from decpomdp.reporting import saving, tables

    def print_rows(found: decpomdp.Comparison) -> None:
        print(tables.as_json(found.rows).strip() if as_json else found)

    for path in output or ():
        saving.checked_suffix(path)
    with will_write(*output or ()):
        problem = options.model_from(model, parameters, discount, horizon)
        given = contenders(problem, planners, learners, policies, ["anytime"])
    given["problem"] = options.label_from(model, parameters)
    given["seeds"] = range(seed, seed + whole_number("seeds", seeds, 1, MOST_SEEDS))
    given["best_known"] = best_known and value_of(best_known)
    with _counting("comparing", "rows", print_rows) as progress:
        comparison = decpomdp.compare(
            problem, horizon, **given, episodes=episodes, reference=reference,
            time_limit=time_limit, diagnose=diagnose, progress=progress,
        )  # fmt: skip
    print_rows(comparison)
    for path in output or ():
        comparison.save(path, paper=paper)


def table(
    files: Annotated[
        list[str],
        Argument(metavar="FILE...", help="Comparisons as .json, and results to judge as .csv."),
    ],
    output: options.Outputs = None,
    episodes: options.Episodes = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Make a paper's table of methods by problems, and its figure."""
    from decpomdp.evaluation.experiments.results import judged
    from decpomdp.reporting import paper_tables, saving

    for path in output or ():
        saving.checked_suffix(path)
    with will_write(*output or ()), working("judging"):
        whole = judged(files, episodes=episodes, time_limit=time_limit)
    print(paper_tables.as_text(whole.rows))
    for path in output or ():
        whole.save(path, paper=True)


def record(
    model: options.ModelName,
    policy: options.PolicyName,
    output: Annotated[str, Option(metavar="FILE", help="An .npz file.")],
    horizon: options.OwnHorizon = None,
    episodes: Annotated[int, Option(help="How many to play.")] = 1000,
    seed: options.Seed = 0,
    history: Annotated[
        int | None, Option(help="Add one-hot vectors, with so many observations in each.")
    ] = None,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
) -> None:
    """Save a policy's episodes as arrays, for imitation and offline learning."""
    with will_write(output):
        problem, loaded, _ = model_and_policy(model, parameters, discount, policy, horizon)
    vectors: Any = {} if history is None else {"observation": "one_hot", "history": history}
    with working("recording"):
        decpomdp.record(
            problem, loaded, horizon, episodes=episodes, seed=seed, output=output, **vectors
        )
    print(f"saved {output}")


def sweep(
    file: Annotated[str, Argument(metavar="FILE", help="A sweep file in TOML.")],
    output: Annotated[
        str, Option(metavar="DIR", help="Cells that are stored there are not run again.")
    ],
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    processes: Annotated[
        int | None, Option(help="Local ones; by default one for each core.")
    ] = None,
    refresh: Annotated[
        bool, Option("--refresh", help="Also run again the cells of an older release.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Run problems x horizons x planners and learners x seeds. Exits with 1 if a cell failed."""
    from decpomdp.evaluation.experiments.sweeps import Sweep

    def print_rows(found: Sweep) -> None:
        for row in (row for row in found.rows if row["error"]):
            note("failed: {problem}, horizon {horizon}, {name}, seed {seed}: {error}".format(**row))
        note(f"Ran {found.computed} cells. The results are in {output}.")
        if as_json:
            rows = [row | {"horizon": horizon_in_json(row["horizon"])} for row in found.rows]
            show({"rows": rows, "computed": found.computed, "older": found.older}, True, {})
        elif found.comparison.rows:
            print(found.comparison)

    with _counting("sweep", "cells", print_rows) as progress:
        found = decpomdp.sweep(
            file, output, scheduler=scheduler, processes=processes, refresh=refresh,
            progress=progress,
        )  # fmt: skip
    print_rows(found)
    if any(row["error"] for row in found.rows) or (refresh and found.older):
        raise Exit(1)


@contextlib.contextmanager
def _counting(
    title: str, unit: str, print_rows: Callable[[Any], None]
) -> Iterator[Callable[[int, int], None]]:
    """Progress for work that is counted. After Ctrl-C, what was finished is printed."""
    try:
        with working(title) as update:
            yield lambda done, total: update(done / total, f"{done} of {total} {unit}")
    except KeyboardInterrupt as stop:
        for finished in stop.args:
            print_rows(finished)
        raise


def sampled(found: "Evaluation") -> str:
    other = "the held-out trials" if found.estimated else "the exact value"
    verdict = {True: "; agrees", False: f"; DISAGREES with {other}", None: ""}[found.agrees]
    margin = found.interval[1] - found.mean
    cut = f", cut after {found.cut or 0:,} steps, which can change it by {found.cut_error:.2g}"
    episodes = f"{found.episodes:,} episodes" + cut * bool(found.cut)
    return f"{found.mean:z.6g} ± {margin:.3g} (95%, {episodes}{verdict})"


def model_and_policy(
    model: str,
    parameters: Sequence[str] | None,
    discount: float | None,
    policy: str,
    horizon: float | None,
) -> tuple[Model, Any, Any]:
    """Also the env that MODEL returned, if any. It is explored as far as the policy goes, as it
    was when that was planned."""
    is_file = policy != "random" and not names_a_function(policy)
    loaded = decpomdp.Policy.load(policy) if is_file else None
    steps = loaded.horizon if loaded and loaded.horizon < math.inf else horizon
    problem, env = options.model_and_env(model, parameters, discount, steps)
    return (
        problem,
        _fitted(loaded, policy, problem) if loaded else policy_from(policy, problem),
        env,
    )


def policy_from(name: str, model: Model) -> Any:
    if name == "random":
        return name
    if names_a_function(name):
        return policy_from_function(name)
    return _fitted(decpomdp.Policy.load(name), name, model)


def _fitted(policy: "decpomdp.Policy", file: str, model: Model) -> "decpomdp.Policy":
    from decpomdp.policies.policy import fit

    try:
        return fit(policy, model)
    except DecPomdpError as error:
        raise DecPomdpError(f"{file}: {error}") from None


def contenders(
    model: Model,
    planners: Sequence[str] | None,
    learners: Sequence[str] | None,
    policies: Sequence[str] | None,
    default: list[str],
) -> dict[str, Any]:
    """The arguments of compare that say who takes part."""
    return {
        "policies": {name: policy_from(name, model) for name in policies or () if name != "random"},
        "planners": options.methods_from(planners if planners or learners or policies else default),
        "learners": options.methods_from(learners),
    }
