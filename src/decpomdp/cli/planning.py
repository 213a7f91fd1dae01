"""The commands `solve`, `bound` and `reproduce`."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

from typer import Option

import decpomdp
from decpomdp.cli import options
from decpomdp.cli.console import format_value, note, show, working
from decpomdp.cli.judging import sampled
from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.core.files import check_input, check_name, will_write
from decpomdp.core.text import horizon_in_json

if TYPE_CHECKING:
    from decpomdp.planners.bounds.coverage import Coverage


def solve(
    model: options.ModelName,
    horizon: options.Horizon,
    planner: Annotated[str, Option(help="See `decpomdp list`.")] = "anytime",
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    memory_limit: options.MemoryLimit = None,
    target: Annotated[float | None, Option(metavar="VALUE", help="Stop at this value.")] = None,
    max_trees: Annotated[int | None, Option(help="For mbdp, imbdp and pbdp.")] = None,
    max_obs: Annotated[int | None, Option(help="For imbdp.")] = None,
    recursion: Annotated[int | None, Option(help="Further passes of mbdp and imbdp.")] = None,
    max_nodes: Annotated[
        int | None, Option(help="Of each agent's controller, at an infinite horizon.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="FILE", help="A policy for anytime to improve.")
    ] = None,
    option: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="Any option of the planner. Repeatable.")
    ] = None,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    episodes: options.Episodes = None,
    output: Annotated[str | None, Option(metavar="FILE", help="Save the policy as JSON.")] = None,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw the best value of each controller size.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Plan a policy. Ctrl-C stops early and keeps the best so far."""
    from decpomdp.evaluation.checking import SolutionCheck
    from decpomdp.evaluation.evaluate import MOST_EPISODES
    from decpomdp.planners.solving import planner_options, shown_on
    from decpomdp.policies.policy import nearest_policy, read_policy
    from decpomdp.policies.solvers.loading import solver_suffix
    from decpomdp.reporting.saving import PLOTS, checked_suffix

    if output is not None:
        check_name(output, "policy")
    if plot is not None:
        checked_suffix(plot, PLOTS)
        if horizon < math.inf:
            raise DecPomdpError("--plot draws the sizes of controllers, and needs --horizon inf")
    if episodes is not None:
        whole_number("episodes", episodes, 2, MOST_EPISODES)
    settings = options.key_values(option) | options.given(
        max_trees=max_trees, max_obs=max_obs, recursion=recursion, max_nodes=max_nodes
    )
    solved = options.model_from(model, parameters, discount) if solver_suffix(start) else None
    first = nearest_policy(read_policy(start, solved)) if start else None
    settings = planner_options(planner, settings | options.given(start=first))
    settings |= options.given(time_limit=time_limit, memory_limit=memory_limit, target=target)
    with will_write(output, plot):
        if start and (solved or settings["start"].horizon != horizon or settings["max_nodes"]):
            check_input(start)  # otherwise the output may replace it, as it is no worse
        problem = solved or options.model_from(model, parameters, discount, horizon)
    with working(planner) as update:
        solution = decpomdp.solve(
            problem, horizon, planner, seed=seed, progress=shown_on(update), **settings
        )
        check, saved = SolutionCheck(problem, solution), None
        with contextlib.suppress(KeyboardInterrupt):  # what there is by then is still printed
            if output is not None:
                if solution.stopped == "interrupted":
                    note(f"Value {format_value(solution.value)}. Saving; Ctrl-C again skips that.")
                solution.policy.save(output)
                saved = output
            if plot is not None:
                decpomdp.plot_sizes(solution, plot)
            if solution.stopped != "interrupted":
                check.run(episodes, sample=not as_json or episodes is not None)
    record = {key: value for key, value in vars(solution).items() if key != "policy"}
    record |= {"gap": solution.gap, "discount": problem.discount}
    record["horizon"] = horizon_in_json(horizon)
    lines = {"problem": f"{model}, horizon {horizon}, discount {problem.discount:.10g}"}
    lines |= _solution_lines(solution)
    if planner == "imbdp":
        record["coverage"] = check.coverage and check.coverage._asdict()
        lines |= _coverage_lines(check.coverage, solution.details) if check.coverage else {}
    if not as_json or episodes:
        evaluation = check.evaluation
        skipped = "not computed before the stop"
        record |= {
            "evaluation": evaluation and dataclasses.asdict(evaluation),
            "random": check.random,
        }
        lines["Monte Carlo"] = sampled(evaluation) if evaluation else skipped
        lines["random policy"] = (
            skipped if check.random is None else _with_kind(check.random, check.random_error)
        )
        if not check.random_ends:
            lines["random policy"] = "does not end, so it has no finite total"
        record |= options.given(random_error=check.random_error)
    show(record, as_json, lines | options.given(saved=saved))
    if saved != output:
        note(f"Interrupted before {output} was written.")
        raise KeyboardInterrupt


def _with_kind(value: float, error: float | None) -> str:
    kind = "exact" if error is None else f"sampled, standard error {error:.2g}"
    return f"{format_value(value)} ({kind})"


def _solution_lines(solution: "decpomdp.Solution") -> dict[str, str]:
    value, gap = solution.value, solution.gap
    share = f", {gap / abs(value):.2%}" if abs(value) > gap else ""
    proof = "proven optimal" if solution.optimal else f"gap {format_value(gap)}{share}"
    shown = _with_kind(value, solution.value_error if solution.estimated else None)
    if solution.model_value is not None:
        error = f"standard error {solution.value_error:.2g}"
        shown = f"{format_value(value)} (in the env, estimated; {error})"
        proof = f"in the estimated model, where the plan earns {format_value(solution.model_value)}"
    lines = {
        "planner": f"{solution.settings['planner']}, {solution.seconds:.2f} s ({solution.stopped})",
        "value": shown,
        "upper bound": f"{format_value(solution.upper_bound)} ({proof})",
    }
    if solution.has_wide_gap:
        lines["note"] = (
            "the gap is wide, so this policy may be far from the best. More time may raise the "
            "value or lower the bound"
        )
    if solution.sizes:
        lines["nodes"] = ", ".join(str(graph.nodes) for graph in solution.policy.graphs)
        if len(solution.policy.graphs) == 1 and not solution.settings.get("max_nodes"):
            lines["nodes"] += " (--max-nodes looks for small controllers)"
        else:
            by_size = (f"{size}: {best:z.6g}" for size, best in solution.sizes)
            lines["best by size"] = ", ".join(by_size)
    return lines


def bound(
    model: options.ModelName,
    horizon: options.Horizon,
    time_limit: options.TimeLimit = None,
    memory_limit: options.MemoryLimit = None,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    as_json: options.Json = False,
) -> None:
    """Find a value that no policy exceeds."""
    from decpomdp.planners.solving import shown_on

    problem = options.model_from(model, parameters, discount, horizon)
    limits = options.given(time_limit=time_limit, memory_limit=memory_limit)
    with working("bound") as update:
        found = decpomdp.bound(problem, horizon, progress=shown_on(update), **limits)
    titles = {
        "mdp": "underlying MDP",
        "pomdp": "centralised POMDP",
        "reveal": "state revealed at times",
        "apart": "unconnected parts",
        "optima": "each agent on its own",
        "counts": "prices on sums",
        "local": "each factor on its own",
        "opening": "first steps solved",
    }
    lines = {"problem": f"{model}, horizon {horizon}, discount {problem.discount:.10g}"}
    lines |= {
        title: f"at most {format_value(found.parts[kind])}"
        for kind, title in titles.items()
        if kind in found.parts
    }
    early = "" if found.stopped == "finished" else f", {found.stopped}"
    lines["upper bound"] = f"{format_value(found.upper_bound)} ({found.seconds:.2f} s{early})"
    show(dataclasses.asdict(found) | {"discount": problem.discount}, as_json, lines)


def reproduce(seed: options.Seed = 0, as_json: options.Json = False) -> None:
    """Recompute Table 1 of Seuken and Zilberstein (2007)."""
    from decpomdp.evaluation.experiments import table1

    entries, count = list[table1.Table1Entry](), sum(map(len, table1.PAPER.values()))
    try:
        with working("Table 1") as update:
            for entry in table1.reproduce(seed):
                entries.append(entry)
                update(len(entries) / count, entry.column)
    finally:  # also after Ctrl-C
        if entries and as_json:
            show({"rows": [entry._asdict() for entry in entries]}, True, {})
        elif entries:
            print(table1.as_text(entries))


def _coverage_lines(coverage: "Coverage", details: Mapping[str, float]) -> dict[str, str]:
    return {
        "epsilon": f"{'at least ' * (not coverage.exact)}{coverage.epsilon:.4g}; the paper's "
        f"formula gives an error of {coverage.error_figure:.4g}, which is no guarantee",
        "backups covered": f"{details['mean_covered']:.1%} of the observations' probability on "
        f"average, {details['least_covered']:.1%} at least",
    }
