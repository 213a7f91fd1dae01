"""The commands that draw: show, replay and report."""

import functools
import itertools
import math
import operator
from typing import Annotated, Any

from typer import Argument, Context, Option

import decpomdp
from decpomdp.cli import options
from decpomdp.cli.console import note, print_drawing, working
from decpomdp.cli.judging import model_and_policy, who_to_compare
from decpomdp.core.errors import DecPomdpError, real_number, unknown, whole_number
from decpomdp.core.files import check_name, will_write, write_file
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.text import ESTIMATED_NOTE
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import built_in_with_fingerprint
from decpomdp.envs.problems.functions import names_a_function, policy_from_function

MOST_GIF_STEPS = 500  # every frame is held in memory until the file is written
MOST_PLOTTED_HORIZONS = 100  # each is a whole comparison, and a plot has room for no more


def show(
    context: Context,
    policy: Annotated[
        str, Argument(metavar="POLICY", help="A policy file, or package.module:function.")
    ],
    model: Annotated[
        str | None, Option(help="The model, for probabilities. A plain built-in is recognised.")
    ] = None,
    first: Annotated[int, Option(help="The first step to show, counted from 1.")] = 1,
    steps: Annotated[int, Option(help="How many steps to show.")] = 6,
    form: Annotated[
        str | None, Option("--format", help="text, dot or svg; by default the suffix of --output.")
    ] = None,
    output: Annotated[str | None, Option(metavar="FILE", help="A .txt, .dot or .svg file.")] = None,
    horizon: Annotated[int | None, Option(help="The horizon, if the policy has none.")] = None,
    parameters: options.Parameters = None,
) -> None:
    """Draw a policy as a tree or a graph.

    A controller for an infinite horizon is drawn whole, unless --first or --steps is given.
    """
    from decpomdp.evaluation.teams import team_of
    from decpomdp.policies.policy import nearest_policy
    from decpomdp.policies.solvers.vectors import VectorPolicy
    from decpomdp.reporting import diagrams, drawings
    from decpomdp.reporting.outline import outlines, team_outlines
    from decpomdp.reporting.saving import checked_suffix

    suffixes = {".txt": "text", ".dot": "dot", ".svg": "svg"}
    form = form or (suffixes[checked_suffix(output, list(suffixes))] if output else "text")
    if form not in suffixes.values():
        raise unknown("format", form, [*suffixes.values()])
    if output:
        check_name(output, "drawing")
    with will_write(output):
        loaded, problem = _policy_and_model(policy, model, parameters, horizon)
    if problem is None:
        note("Give --model to see probabilities, and to hide what cannot happen.")
    elif problem.estimated:
        note(f"The model is {ESTIMATED_NOTE}.")
    sources = [context.get_parameter_source(option) for option in ("first", "steps")]
    default_steps = all(source is not None and source.name == "DEFAULT" for source in sources)
    if isinstance(loaded, VectorPolicy) and default_steps and horizon is None:
        loaded = nearest_policy(loaded)
        note("Give --steps to see the first steps of the vectors' own policy.")
    tabulated = isinstance(loaded, decpomdp.Policy)
    whole = tabulated and loaded.horizon == math.inf and default_steps
    draw = getattr(diagrams if whole else drawings, f"as_{form}")
    with working("drawing"):
        if whole:
            drawing = draw(diagrams.diagrams_of(loaded, problem))
        elif tabulated or problem is None:
            drawing = draw(outlines(loaded, problem, first, steps))
        else:
            drawing = draw(team_outlines(team_of(problem, loaded, horizon), first, steps))
    if output:
        write_file(output, drawing)
    else:
        print_drawing(drawing, form)


def _policy_and_model(
    policy: str, model: str | None, parameters: list[str] | None, horizon: int | None
) -> tuple[Any, Model | None]:
    """Load the policy, and its model: that of --model, or a built-in with its fingerprint."""
    from decpomdp.policies.policy import read_policy
    from decpomdp.policies.solvers.loading import solver_suffix

    if model is not None and solver_suffix(policy):
        problem = options.model_from(model, parameters)
        return read_policy(policy, problem), problem
    loaded = (
        policy_from_function(policy) if names_a_function(policy) else decpomdp.Policy.load(policy)
    )
    tabulated = isinstance(loaded, decpomdp.Policy)
    if model is not None:
        steps = loaded.horizon if tabulated else horizon
        return loaded, options.model_from(model, parameters, horizon=steps)
    if not tabulated:
        raise DecPomdpError(f"{policy} has to be unrolled in a model, so give --model")
    if not loaded.fingerprint:
        return loaded, None
    return loaded, built_in_with_fingerprint(loaded.fingerprint, loaded.spaces)


def replay(
    model: options.ModelName,
    policy: options.PolicyName,
    gif: Annotated[
        str | None,
        Option(metavar="FILE", help=f"Save up to {MOST_GIF_STEPS} steps as a GIF, and print none."),
    ] = None,
    horizon: options.PolicyHorizon = None,
    seed: options.Seed = 0,
    fps: Annotated[float, Option(help="The GIF's frames per second.")] = 2.0,
    parameters: options.Parameters = None,
) -> None:
    """Play one episode, as text or as a GIF. At an infinite horizon it stops after 50 steps."""
    from decpomdp.envs.rendering import picture, text
    from decpomdp.reporting.replay import episode_frames

    if gif is not None:
        check_name(gif, "animation")
    with will_write(gif):
        problem, loaded, _ = model_and_policy(model, parameters, None, policy, horizon)
    frames = episode_frames(problem, loaded, horizon, seed)
    if problem.estimated:
        note(f"The model is {ESTIMATED_NOTE}.")
    if gif is None:
        for frame in frames:
            print(text.draw(frame))
        return
    picture.save_gif(
        itertools.islice(frames, MOST_GIF_STEPS + 1), gif, real_number("fps", fps, 0.1, 50)
    )
    if next(frames, None):
        note(f"The GIF ends after {MOST_GIF_STEPS} steps.")


def report(
    model: options.ModelName,
    horizon: options.Horizon,
    output: Annotated[str, Option(metavar="FILE", help="The page to write.")] = "report.html",
    planners: options.Planners = None,
    learners: options.Learners = None,
    policies: options.Policies = None,
    seed: options.Seed = 0,
    episodes: options.Episodes = None,
    time_limit: options.TimeLimit = None,
    points: Annotated[int, Option(help="How many horizons to plot.")] = 4,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
) -> None:
    """Write a report on a problem, as one HTML page.

    If no planner, learner or policy is named, the planners imbdp and anytime run.
    """
    from decpomdp.reporting import report as page

    check_name(output, "page")
    with will_write(output):
        problem = options.model_from(model, parameters, discount, horizon)
        default_planners = (
            ["imbdp", "anytime"] if horizon < math.inf and problem.tabular else ["anytime"]
        )
        files = [name for name in policies or () if name != "random"]
        arguments = who_to_compare(problem, planners, learners, files, default_planners)
    arguments |= {"seeds": [seed], "episodes": episodes, "time_limit": time_limit}
    arguments["problem"] = options.label_from(model, parameters)
    check_any_horizon(horizon)
    whole_number("points", points, 1, MOST_PLOTTED_HORIZONS)
    horizons = {horizon}
    if horizon < math.inf:
        horizons = {math.ceil(horizon * point / points) for point in range(1, points + 1)}
    comparisons: list[decpomdp.Comparison] = []
    try:
        with working("report") as update:
            for steps in sorted(horizons, reverse=True):
                update(len(comparisons) / len(horizons), f"horizon {steps}")
                comparisons.append(decpomdp.compare(problem, steps, **arguments))
            joined = functools.reduce(operator.add, comparisons)
            runs = {name: by_seed[0] for name, by_seed in comparisons[0].runs.items()}
            write_file(output, page.report(problem, joined.rows, runs, joined.missing, seed))
    except KeyboardInterrupt as interrupt:
        if finished := [*comparisons, *interrupt.args]:
            print(functools.reduce(operator.add, finished))
        raise
    print(f"saved {output}")
