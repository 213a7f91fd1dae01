"""The commands list, info and export."""

import textwrap
from collections.abc import Sequence
from typing import Annotated, Any

from typer import Argument

from decpomdp.cli import options
from decpomdp.cli.console import show
from decpomdp.core.files import check_name, will_write
from decpomdp.core.limits import AGENTS
from decpomdp.core.options import keyword_defaults, summary
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.problems import PROBLEMS
from decpomdp.envs.problems.box_maps import BUILT_IN_MAPS

MOST_LISTED_NAMES = 12  # of an agent's actions or observations


def list_all(as_json: options.Json = False) -> None:
    """List the problems, planners and learners, with their parameters."""
    from decpomdp.evaluation.learners import LEARNERS, learner_options
    from decpomdp.planners.solving import PLANNERS

    kinds: dict[str, dict[str, Any]] = {
        kind: {
            name: {"summary": summary(function), "parameters": keyword_defaults(function)}
            for name, function in table.items()
        }
        for kind, table in (("problems", PROBLEMS), ("planners", PLANNERS))
    }
    kinds["learners"] = {
        name: {"summary": text, "parameters": learner_options(name, {})}
        for name, text in LEARNERS.items()
    }
    if as_json:
        show(kinds | {"maps": BUILT_IN_MAPS}, True, {})
        return
    for kind, entries in kinds.items():
        print(kind.capitalize())
        for name, entry in entries.items():
            print(f"  {name:<19} {entry['summary']}")
            pairs = " ".join(f"{key}={value}" for key, value in dict(entry["parameters"]).items())
            for line in textwrap.wrap(pairs, 76):
                print(" " * 22 + line)
    print(f"Maps of box_pushing_grid\n  {', '.join(BUILT_IN_MAPS)}")


def info(
    model: options.ModelName,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    horizon: options.ExploredSteps = None,
    as_json: options.Json = False,
) -> None:
    """Show a model's sizes and names."""
    problem = options.model_from(model, parameters, discount, horizon)
    sizes: dict[str, Any] = {"agents": len(problem.agents)}
    if isinstance(problem, FactoredModel):
        sizes |= {"variables": len(problem.variables), "rewards": len(problem.declared.rewards)}
    if problem.tabular:
        sizes |= {"states": len(problem.states), "entries": len(problem.flatten().table.reward)}
    sizes |= {"discount": problem.discount, "fingerprint": problem.fingerprint}
    counts = {
        "actions": problem.spaces.action_counts,
        "observations": problem.spaces.observation_counts,
    }
    lines = {"model": model, **sizes}
    lines |= _name_lines("actions", problem.agents, problem.actions)
    lines |= _name_lines("observations", problem.agents, problem.observations)
    features = {
        "first_observations": problem.has_first_observations,
        "terminal_states": problem.simulator.can_end,
        "forbidden_actions": problem.masks is not None,
    }
    present = ", ".join(key.replace("_", " ") for key in features if features[key])
    lines |= options.given(has=present or None, horizon=problem.horizon)
    origin = {"estimated": problem.estimated, "horizon": problem.horizon}
    show(sizes | counts | features | origin, as_json, lines)


def _name_lines(
    kind: str, agents: Sequence[str], names_by_agent: Sequence[Sequence[str]]
) -> dict[str, str]:
    """List each agent's actions or observations. In a large team, alike agents share a line."""
    groups: dict[Any, list[str]] = {}
    for agent, names in zip(agents, names_by_agent, strict=True):
        groups.setdefault((names, agent if len(agents) <= AGENTS else None), []).append(agent)
    lines = {}
    for (names, _), (agent, *others) in groups.items():
        who = f"{agent} and {len(others)} more" if others else agent
        ellipsis = " ..." if len(names) > MOST_LISTED_NAMES else ""
        lines[f"{kind} of {who}"] = f"{len(names)}: {' '.join(names[:MOST_LISTED_NAMES])}{ellipsis}"
    return lines


def export(
    model: options.ModelName,
    file: Annotated[
        str, Argument(metavar="FILE", help="An .npz, .dpomdp or .pomdp file. Text may end in .gz.")
    ],
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    horizon: options.ExploredSteps = None,
    as_json: options.Json = False,
) -> None:
    """Write a model to a file."""
    check_name(file, "model")
    with will_write(file):
        options.model_from(model, parameters, discount, horizon).save(file)
    show({"file": file}, as_json, {"saved": file})
