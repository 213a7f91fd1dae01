"""The arguments and options that commands share."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import is_infinite
from decpomdp.core.options import label_of, value_of
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import load
from decpomdp.envs.problems.functions import model_from_function, names_a_function


def _horizon(description: str) -> Any:
    def parse(text: str) -> float:
        if type(steps := value_of(text)) is not int and not is_infinite(steps):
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
Horizon = Annotated[float, _horizon("The number of steps, or inf.")]
OwnHorizon = Annotated[
    float | None, _horizon("The number of steps, or inf; by default the policy's.")
]
Depth = Annotated[int | None, Option("--horizon", help="The steps to explore, if MODEL is an env.")]
Discount = Annotated[float | None, Option(help="Replaces the model's discount.")]
Seed = Annotated[int, Option(help="Of the random numbers.")]
Episodes = Annotated[int | None, Option(help="For Monte Carlo; by default up to 10,000.")]
TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="Work this long, instead of a fixed amount.")
]
MemoryLimit = Annotated[float | None, Option(metavar="GB", help="By default 4.")]
Planners = Annotated[
    list[str] | None, Option("--planner", help='As in "imbdp" or "imbdp max_trees=5". Repeatable.')
]
Learners = Annotated[
    list[str] | None, Option("--learner", help='As in "iql" or "vdn history=3". Repeatable.')
]
Policies = Annotated[
    list[str] | None,
    Option(
        "--policy", metavar="POLICY", help="A policy file, or package.module:function. Repeatable."
    ),
]
Outputs = Annotated[
    list[str] | None,
    Option(metavar="FILE", help="A .csv, .json, .md, .tex, .png, .svg or .pdf. Repeatable."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def model_from(
    name: str,
    parameters: Sequence[str] | None,
    discount: float | None = None,
    horizon: float | None = None,
) -> Model:
    """An env is explored for so many steps."""
    return model_and_env(name, parameters, discount, horizon)[0]


def model_and_env(
    name: str, parameters: Sequence[str] | None, discount: float | None, horizon: float | None
) -> tuple[Model, Any]:
    """The env is None unless the name is that of a function which returns one."""
    settings = key_values(parameters) | given(discount=discount)
    if names_a_function(name):
        return model_from_function(name, settings, horizon)
    return load(name, **settings), None


def label_from(name: str, parameters: Sequence[str] | None) -> str:
    return label_of(name, key_values(parameters))


def key_values(pairs: Sequence[str] | None) -> dict[str, Any]:
    found = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not equals:
            raise DecPomdpError(f"expected KEY=VALUE, not {pair!r}")
        found[key.strip().replace("-", "_")] = value_of(text.strip())
    return found


def methods_from(entries: Sequence[str] | None) -> list[dict[str, Any]]:
    named = (entry.split() or [""] for entry in entries or ())
    return [key_values(settings) | {"name": name} for name, *settings in named]


def given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}
