"""Commands that draw."""

import functools
import itertools
import math
import operator
from typing import Annotated, Any

from typer import Argument, Context, Option

import decpomdp
from decpomdp.cli import options
from decpomdp.cli.console import note, print_drawing, working
from decpomdp.cli.judging import contenders, model_and_policy
from decpomdp.core.errors import DecPomdpError, real_number, unknown, whole_number
from decpomdp.core.files import check_name, will_write, write_file
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.text import ESTIMATED
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import with_fingerprint
from decpomdp.envs.problems.functions import names_a_function, policy_from_function

GIF_STEPS = 500  # every frame is held in memory until the file is written
MOST_POINTS = 100  # each is a whole comparison, and a plot has room for no more


def show(
    context: Context,
    policy: Annotated[
        str, Argument(metavar="POLICY", help="A policy file, or package.module:function.")
    ],
    model: Annotated[
        str | None, Option(help="For the probabilities. A plain built-in is found by itself.")
    ] = None,
    first: Annotated[int, Option(help="The first step to show, counted from 1.")] = 1,
    steps: Annotated[int, Option(help="How many steps to show.")] = 6,
    form: Annotated[
        str | None, Option("--format", help="text, dot or svg; by default as --output ends.")
    ] = None,
    output: Annotated[str | None, Option(metavar="FILE", help="A .txt, .dot or .svg file.")] = None,
    horizon: Annotated[int | None, Option(help="For a function's policy that has none.")] = None,
    parameters: options.Parameters = None,
) -> None:
    """Draw some steps of a policy. One with cycles is drawn whole, unless steps are named."""
    from decpomdp.evaluation.teams import team_of
    from decpomdp.reporting import drawings, machines
    from decpomdp.reporting.outline import outlines, outlines_of
    from decpomdp.reporting.saving import checked_suffix

    suffixes = {".txt": "text", ".dot": "dot", ".svg": "svg"}
    form = form or (suffixes[checked_suffix(output, list(suffixes))] if output else "text")
    if form not in suffixes.values():
        raise unknown("format", form, [*suffixes.values()])
    if output:
        check_name(output, "drawing")
    with will_write(output):
        loaded, problem = _policy_and_model(policy, model, parameters, horizon)
    tabulated = isinstance(loaded, decpomdp.Policy)
    if problem is None:
        note("Give --model to see probabilities, and to hide what cannot happen.")
    elif problem.estimated:
        note(f"The model is {ESTIMATED}.")
    sources = {getattr(context.get_parameter_source(own), "name", "") for own in ("first", "steps")}
    whole = tabulated and loaded.horizon == math.inf and sources == {"DEFAULT"}
    draw = getattr(machines if whole else drawings, f"as_{form}")
    with working("drawing"):
        if whole:
            drawing = draw(machines.machines_of(loaded, problem))
        elif tabulated or problem is None:
            drawing = draw(outlines(loaded, problem, first, steps))
        else:
            drawing = draw(outlines_of(team_of(problem, loaded, horizon), first, steps))
    if output:
        write_file(output, drawing)
    else:
        print_drawing(drawing, form)


def _policy_and_model(
    policy: str, model: str | None, parameters: list[str] | None, horizon: int | None
) -> tuple[Any, Model | None]:
    loaded = (
        policy_from_function(policy) if names_a_function(policy) else decpomdp.Policy.load(policy)
    )
    tabulated = isinstance(loaded, decpomdp.Policy)
    if model is not None:
        steps = loaded.horizon if tabulated else horizon
        return loaded, options.model_from(model, parameters, horizon=steps)
    if not tabulated:
        raise DecPomdpError(f"{policy} has to be unrolled in a model, so give --model")
    return loaded, with_fingerprint(
        loaded.fingerprint, loaded.spaces
    ) if loaded.fingerprint else None


def replay(
    model: options.ModelName,
    policy: options.PolicyName,
    gif: Annotated[
        str | None, Option(metavar="FILE", help=f"Save up to {GIF_STEPS} steps, and print none.")
    ] = None,
    horizon: options.OwnHorizon = None,
    seed: options.Seed = 0,
    fps: Annotated[float, Option(help="Frames a second of the GIF.")] = 2.0,
    parameters: options.Parameters = None,
) -> None:
    """Play one episode, as text or as a GIF. Of an infinite horizon, it plays 50 steps."""
    from decpomdp.envs.rendering import picture, text
    from decpomdp.reporting.replay import episode_frames

    if gif is not None:
        check_name(gif, "animation")
    with will_write(gif):
        problem, loaded, _ = model_and_policy(model, parameters, None, policy, horizon)
    frames = episode_frames(problem, loaded, horizon, seed)
    if problem.estimated:
        note(f"The model is {ESTIMATED}.")
    if gif is None:
        for frame in frames:
            print(text.draw(frame))
        return
    picture.save_gif(itertools.islice(frames, GIF_STEPS + 1), gif, real_number("fps", fps, 0.1, 50))
    if next(frames, None):
        note(f"The GIF ends after {GIF_STEPS} steps.")


def report(
    model: options.ModelName,
    horizon: options.Horizon,
    output: Annotated[str, Option(metavar="FILE")] = "report.html",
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
    """Write one self-contained HTML page. With no policy named, imbdp and anytime run."""
    from decpomdp.reporting import report as page

    check_name(output, "page")
    with will_write(output):
        problem = options.model_from(model, parameters, discount, horizon)
        usual = ["imbdp"] * (horizon < math.inf and problem.tabular) + ["anytime"]
        files = [name for name in policies or () if name != "random"]
        given = contenders(problem, planners, learners, files, usual)
    given |= {"seeds": [seed], "episodes": episodes, "time_limit": time_limit}
    given["problem"] = options.label_from(model, parameters)
    check_any_horizon(horizon)
    whole_number("points", points, 1, MOST_POINTS)
    horizons = {horizon}
    if horizon < math.inf:
        horizons = {math.ceil(horizon * point / points) for point in range(1, points + 1)}
    comparisons = list[decpomdp.Comparison]()
    try:
        with working("report") as update:
            for own in sorted(horizons, reverse=True):
                update(len(comparisons) / len(horizons), f"horizon {own}")
                comparisons.append(decpomdp.compare(problem, own, **given))
            whole = functools.reduce(operator.add, comparisons)
            runs = {name: own[0] for name, own in comparisons[0].runs.items()}
            write_file(output, page.report(problem, whole.rows, runs, whole.missing, seed))
    except KeyboardInterrupt as stop:
        if finished := [*comparisons, *stop.args]:
            print(functools.reduce(operator.add, finished))
        raise
    print(f"saved {output}")
