"""Commands about models."""

import textwrap
from typing import Annotated, Any

from typer import Argument

from decpomdp.cli import options
from decpomdp.cli.console import show
from decpomdp.core.files import check_name, will_write
from decpomdp.core.limits import AGENTS
from decpomdp.core.options import keyword_defaults, summary
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.problems import PROBLEMS
from decpomdp.envs.problems.box_maps import LADDER


def list_all(as_json: options.Json = False) -> None:
    """List the problems, planners and learners, with their parameters."""
    from decpomdp.evaluation.learners import LEARNERS, learner_options
    from decpomdp.planners.solving import PLANNERS

    kinds: dict[str, dict[str, Any]] = {
        kind: {
            name: {"summary": summary(own), "parameters": keyword_defaults(own)}
            for name, own in table.items()
        }
        for kind, table in (("problems", PROBLEMS), ("planners", PLANNERS))
    }
    kinds["learners"] = {
        name: {"summary": text, "parameters": learner_options(name, {})}
        for name, text in LEARNERS.items()
    }
    if as_json:
        show(kinds | {"maps": LADDER}, True, {})
        return
    for kind, entries in kinds.items():
        print(kind.capitalize())
        for name, entry in entries.items():
            print(f"  {name:<19} {entry['summary']}")
            pairs = " ".join(f"{key}={value}" for key, value in dict(entry["parameters"]).items())
            for line in textwrap.wrap(pairs, 76):
                print(" " * 22 + line)
    print(f"Maps of box_pushing_grid\n  {', '.join(LADDER)}")


def info(
    model: options.ModelName,
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    horizon: options.Depth = None,
    as_json: options.Json = False,
) -> None:
    """Show a model's sizes and names."""
    found = options.model_from(model, parameters, discount, horizon)
    sizes: dict[str, Any] = {"agents": len(found.agents)}
    if isinstance(found, FactoredModel):
        sizes |= {"variables": len(found.variables), "rewards": len(found.network.rewards)}
    if found.tabular:
        sizes |= {"states": len(found.states), "entries": len(found.flatten().table.reward)}
    sizes |= {"discount": found.discount, "fingerprint": found.fingerprint}
    counts = {
        "actions": found.spaces.action_counts,
        "observations": found.spaces.observation_counts,
    }
    lines = {"model": model, **sizes}
    for kind, by_agent in (("actions", found.actions), ("observations", found.observations)):
        teams: dict[Any, list[str]] = {}  # in a crowd, agents that are alike share a line
        for agent, names in zip(found.agents, by_agent, strict=True):
            teams.setdefault((names, len(found.agents) <= AGENTS and agent), []).append(agent)
        for (names, _), (agent, *others) in teams.items():
            more = f" and {len(others)} more" * bool(others)
            lines[f"{kind} of {agent}{more}"] = (
                f"{len(names)}: {' '.join(names[:12])}{' ...' * (len(names) > 12)}"
            )
    opening, terminal, allowed = (own is not None for own in found.conditions)
    has = {"first_observations": opening, "terminal_states": terminal, "forbidden_actions": allowed}
    named = ", ".join(key.replace("_", " ") for key in has if has[key])
    lines |= options.given(has=named or None, horizon=found.horizon)
    origin = {"estimated": found.estimated, "horizon": found.horizon}
    show(sizes | counts | has | origin, as_json, lines)


def export(
    model: options.ModelName,
    file: Annotated[
        str, Argument(metavar="FILE", help="An .npz, .dpomdp or .pomdp file. Text may end in .gz.")
    ],
    parameters: options.Parameters = None,
    discount: options.Discount = None,
    horizon: options.Depth = None,
    as_json: options.Json = False,
) -> None:
    """Write a model to a file."""
    check_name(file, "model")
    with will_write(file):
        options.model_from(model, parameters, discount, horizon).save(file)
    show({"file": file}, as_json, {"saved": file})
