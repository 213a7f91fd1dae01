"""The arguments and options that commands share, as types for Typer, and their parsing."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import is_infinite
from decpomdp.core.options import label_of, parse_option
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import load
from decpomdp.envs.problems.functions import model_from_function, names_a_function


def _horizon_option(description: str) -> Any:
    def parse(text: str) -> float:
        if type(steps := parse_option(text)) is not int and not is_infinite(steps):
            raise BadParameter(f"{text!r} is neither a whole number nor inf.")
        return int(steps) if steps < math.inf else math.inf

    return Option(parser=parse, metavar="STEPS", help=description)


MODEL_HELP = "A built-in problem, a model file, or package.module:function for a model or an env."
ModelName = Annotated[str, Argument(metavar="MODEL", help=MODEL_HELP)]
POLICY_HELP = 'A policy file, "random", or package.module:function for anything that Python takes.'
PolicyName = Annotated[str, Argument(metavar="POLICY", help=POLICY_HELP)]
Parameters = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="A problem's or a function's parameter. Repeatable."),
]
Horizon = Annotated[float, _horizon_option("The number of steps, or inf.")]
PolicyHorizon = Annotated[
    float | None, _horizon_option("The number of steps, or inf; by default the policy's.")
]
ExploredSteps = Annotated[
    int | None, Option("--horizon", help="The steps to explore, if MODEL is an env.")
]
Discount = Annotated[float | None, Option(help="Replaces the model's discount.")]
Seed = Annotated[int, Option(help="The seed of the random numbers.")]
Episodes = Annotated[
    int | None, Option(help="How many episodes to sample; by default up to 10,000.")
]
TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="Work this long, instead of a fixed amount.")
]
MemoryLimit = Annotated[float | None, Option(metavar="GB", help="The memory to use; by default 4.")]
Planners = Annotated[
    list[str] | None,
    Option("--planner", help='A planner, as in "imbdp" or "imbdp max_trees=5". Repeatable.'),
]
Learners = Annotated[
    list[str] | None,
    Option("--learner", help='A learner, as in "iql" or "vdn history=3". Repeatable.'),
]
Policies = Annotated[
    list[str] | None,
    Option(
        "--policy", metavar="POLICY", help="A policy file, or package.module:function. Repeatable."
    ),
]
Outputs = Annotated[
    list[str] | None,
    Option(metavar="FILE", help="Save as .csv, .json, .md, .tex, .png, .svg or .pdf. Repeatable."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def model_from(
    name: str,
    parameters: Sequence[str] | None,
    discount: float | None = None,
    horizon: float | None = None,
) -> Model:
    """Load the MODEL argument. If it is an env, that is explored for `horizon` steps."""
    return model_and_env(name, parameters, discount, horizon)[0]


def model_and_env(
    name: str, parameters: Sequence[str] | None, discount: float | None, horizon: float | None
) -> tuple[Model, Any]:
    """Load the MODEL argument. The env is None unless it names a function that returns one."""
    settings = key_values(parameters) | given(discount=discount)
    if names_a_function(name):
        return model_from_function(name, settings, horizon)
    return load(name, **settings), None


def label_from(name: str, parameters: Sequence[str] | None) -> str:
    return label_of(name, key_values(parameters))


def key_values(pairs: Sequence[str] | None) -> dict[str, Any]:
    """Parse texts of the form KEY=VALUE."""
    settings = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not equals:
            raise DecPomdpError(f"expected KEY=VALUE, not {pair!r}")
        settings[key.strip().replace("-", "_")] = parse_option(text.strip())
    return settings


def methods_from(entries: Sequence[str] | None) -> list[dict[str, Any]]:
    """Parse texts such as "imbdp max_trees=5" into the dicts that compare takes."""
    words = (entry.split() or [""] for entry in entries or ())
    return [key_values(settings) | {"name": name} for name, *settings in words]


def given(**options: Any) -> dict[str, Any]:
    """Keep the options that are not None."""
    return {key: value for key, value in options.items() if value is not None}
