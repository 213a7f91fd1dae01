"""The commands that evaluate policies: evaluate, compare, table, record and sweep."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import decpomdp
from decpomdp.cli import options
from decpomdp.cli.console import format_value, note, show, working
from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.core.files import will_write
from decpomdp.core.options import parse_option
from decpomdp.core.text import horizon_in_json, rounded_outwards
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
    horizon: options.PolicyHorizon = None,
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
    findings: dict[str, Any] = {"estimated": problem.estimated}  # as --json prints them
    lines: dict[str, str] = {}

    def print_findings() -> None:
        steps = horizon or getattr(loaded, "horizon", problem.horizon)
        title = {"problem": f"{model}, horizon {steps}, discount {problem.discount:.10g}"}
        all_lines = title | _value_lines(findings) | lines
        show(findings | {"discount": problem.discount}, as_json, all_lines)

    try:
        with working("evaluating"):
            evaluation = decpomdp.evaluate(
                problem,
                loaded,
                horizon,
                episodes=episodes,
                seed=seed,
                env=users_env if env and users_env is not None else env,
            )
            lines["Monte Carlo"] = sampled(evaluation)
            properties = ("agrees", "interval", "value", "value_error")
            derived = {name: getattr(evaluation, name) for name in properties}
            findings |= dataclasses.asdict(evaluation) | derived
            if unknown := evaluation.unknown_observations:
                lines["never explored"] = f"{unknown:,} of the observations"
            if diagnose:
                findings["solo_gains"] = decpomdp.solo_gains(problem, loaded, horizon, seed=seed)
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, SamplingInterrupted) and interrupt.exact:
            findings["exact"], findings["exact_deviation"] = interrupt.exact
        if "exact" in findings:
            print_findings()
        raise
    if isinstance(gains := findings.get("solo_gains", {}), SampledGains):
        findings["solo_gains_sampled"] = True
    mark = " (sampled)" if isinstance(gains, SampledGains) else ""
    for agent, gain in gains.items():
        lines[f"{agent} alone"] = f"could gain at least {format_value(gain)}{mark}"
    print_findings()


def _value_lines(findings: dict[str, Any]) -> dict[str, str]:
    """Describe the exact value, or its bracket, or the estimate. Ctrl-C may have left some out."""
    lines = {}
    if findings["estimated"]:
        if "value" in findings:
            error = f"standard error {findings['value_error']:.2g}"
            lines["estimate"] = f"{format_value(findings['value'])} ({error})"
    elif findings["exact"] is not None:
        lines["exact"] = format_value(findings["exact"])
        if findings["exact_deviation"] is not None:
            lines["exact"] += f" (standard deviation {findings['exact_deviation']:.4g})"
    else:
        if findings["reason"]:
            lines["exact"] = f"none, since {findings['reason']}"
        if findings["bracket"]:
            lines["bracket"] = " to ".join(rounded_outwards(findings["bracket"], 4))
    return lines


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
        float | None,
        Option(metavar="VALUE", help="The value that scores 1; by default the best row's."),
    ] = None,
    best_known: Annotated[
        str | None,
        Option(
            metavar="VALUE",
            help='The best known value, or "false". By default a planner finds it.',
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
    """Compare policies, planners and learners in a table.

    Each is placed between the random policy and an upper bound. If none is named, the planner
    anytime runs.
    """
    from decpomdp.evaluation.experiments.comparison import MOST_SEEDS
    from decpomdp.reporting import saving, tables

    def print_rows(comparison: decpomdp.Comparison) -> None:
        print(tables.as_json(comparison.rows).strip() if as_json else comparison)

    for path in output or ():
        saving.checked_suffix(path)
    with will_write(*output or ()):
        problem = options.model_from(model, parameters, discount, horizon)
        arguments = who_to_compare(problem, planners, learners, policies, ["anytime"])
    arguments["problem"] = options.label_from(model, parameters)
    arguments["seeds"] = range(seed, seed + whole_number("seeds", seeds, 1, MOST_SEEDS))
    arguments["best_known"] = best_known and parse_option(best_known)
    with _counted_progress("comparing", "rows", print_rows) as progress:
        comparison = decpomdp.compare(
            problem, horizon, **arguments, episodes=episodes, reference=reference,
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
    """Make a paper's table of methods by problems, and its plot."""
    from decpomdp.evaluation.experiments.results import comparison_from_files
    from decpomdp.reporting import paper_tables, saving

    for path in output or ():
        saving.checked_suffix(path)
    with will_write(*output or ()), working("judging"):
        comparison = comparison_from_files(files, episodes=episodes, time_limit=time_limit)
    print(paper_tables.as_text(comparison.rows))
    for path in output or ():
        comparison.save(path, paper=True)


def record(
    model: options.ModelName,
    policy: options.PolicyName,
    output: Annotated[str, Option(metavar="FILE", help="The .npz file to write.")],
    horizon: options.PolicyHorizon = None,
    episodes: Annotated[int, Option(help="How many episodes to play.")] = 1000,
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
        str, Option(metavar="DIR", help="The folder for results. Stored cells do not run again.")
    ],
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    processes: Annotated[
        int | None, Option(help="How many local processes to use; by default one for each core.")
    ] = None,
    refresh: Annotated[
        bool, Option("--refresh", help="Also run again the cells of an older release.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Run problems x horizons x planners and learners x seeds.

    The exit status is 1 if a cell failed.
    """
    from decpomdp.evaluation.experiments.sweeps import Sweep

    def print_rows(summary: Sweep) -> None:
        for row in (row for row in summary.rows if row["error"]):
            note("failed: {problem}, horizon {horizon}, {name}, seed {seed}: {error}".format(**row))
        note(f"Ran {summary.computed} cells. The results are in {output}.")
        if as_json:
            rows = [row | {"horizon": horizon_in_json(row["horizon"])} for row in summary.rows]
            show({"rows": rows, "computed": summary.computed, "older": summary.older}, True, {})
        elif summary.comparison.rows:
            print(summary.comparison)

    with _counted_progress("sweep", "cells", print_rows) as progress:
        summary = decpomdp.sweep(
            file, output, scheduler=scheduler, processes=processes, refresh=refresh,
            progress=progress,
        )  # fmt: skip
    print_rows(summary)
    if any(row["error"] for row in summary.rows) or (refresh and summary.older):
        raise Exit(1)


@contextlib.contextmanager
def _counted_progress(
    title: str, unit: str, print_rows: Callable[[Any], None]
) -> Iterator[Callable[[int, int], None]]:
    """Show the progress of compare or sweep. After Ctrl-C, print the rows that were finished."""
    try:
        with working(title) as update:
            yield lambda done, total: update(done / total, f"{done} of {total} {unit}")
    except KeyboardInterrupt as interrupt:
        for finished in interrupt.args:
            print_rows(finished)
        raise


def sampled(evaluation: "Evaluation") -> str:
    """Describe the mean of the episodes, its interval, and whether it agrees with the value."""
    other = "the held-out trials" if evaluation.estimated else "the exact value"
    verdict = {True: "; agrees", False: f"; DISAGREES with {other}", None: ""}[evaluation.agrees]
    margin = evaluation.interval[1] - evaluation.mean
    episodes = f"{evaluation.episodes:,} episodes"
    if cut := evaluation.cut:
        episodes += f", cut after {cut:,} steps, which can change it by {evaluation.cut_error:.2g}"
    return f"{evaluation.mean:z.6g} ± {margin:.3g} (95%, {episodes}{verdict})"


def model_and_policy(
    model: str,
    parameters: Sequence[str] | None,
    discount: float | None,
    policy: str,
    horizon: float | None,
) -> tuple[Model, Any, Any]:
    """Load the MODEL and POLICY arguments. Also return the env that MODEL gave, or None.

    An env is explored up to the policy's horizon, as it was when the policy was planned.
    """
    from decpomdp.policies.solvers.loading import solver_suffix

    is_file = policy != "random" and not names_a_function(policy)
    loaded = decpomdp.Policy.load(policy) if is_file and not solver_suffix(policy) else None
    steps = loaded.horizon if loaded and loaded.horizon < math.inf else horizon
    problem, env = options.model_and_env(model, parameters, discount, steps)
    team = _fitted(loaded, policy, problem) if loaded else _policy_from(policy, problem)
    return problem, team, env


def _policy_from(name: str, model: Model) -> Any:
    from decpomdp.policies.policy import read_policy

    if name == "random":
        return name
    if names_a_function(name):
        return policy_from_function(name)
    policy = read_policy(name, model)
    return _fitted(policy, name, model) if isinstance(policy, decpomdp.Policy) else policy


def _fitted(policy: "decpomdp.Policy", file: str, model: Model) -> "decpomdp.Policy":
    from decpomdp.policies.policy import fit

    try:
        return fit(policy, model)
    except DecPomdpError as error:
        raise DecPomdpError(f"{file}: {error}") from None


def who_to_compare(
    model: Model,
    planners: Sequence[str] | None,
    learners: Sequence[str] | None,
    policies: Sequence[str] | None,
    default: list[str],
) -> dict[str, Any]:
    """Make the policies, planners and learners for compare. `default` runs if none is named."""
    return {
        "policies": {
            name: _policy_from(name, model) for name in policies or () if name != "random"
        },
        "planners": options.methods_from(planners if planners or learners or policies else default),
        "learners": options.methods_from(learners),
    }
