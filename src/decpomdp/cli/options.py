"""The arguments and options that commands share."""

import json
from collections.abc import Sequence
from typing import Annotated, Any

from typer import Argument, Option

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import load

ModelName = Annotated[str, Argument(metavar="MODEL", help="A built-in problem or a .dpomdp file.")]
PolicyName = Annotated[str, Argument(metavar="POLICY", help='A policy file, or "random".')]
Parameters = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="A built-in problem's parameter. Repeatable."),
]
Horizon = Annotated[int, Option(help="The number of steps.")]
OwnHorizon = Annotated[int | None, Option(help="The number of steps; by default the policy's.")]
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
    list[str] | None, Option("--policy", metavar="FILE", help="A policy file. Repeatable.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def model_from(name: str, parameters: Sequence[str] | None, discount: float | None = None) -> Model:
    return load(name, **(key_values(parameters) | given(discount=discount)))


def key_values(pairs: Sequence[str] | None) -> dict[str, Any]:
    found = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not equals:
            raise DecPomdpError(f"expected KEY=VALUE, not {pair!r}")
        found[key.strip().replace("-", "_")] = _value(text.strip())
    return found


def methods_from(entries: Sequence[str] | None) -> list[dict[str, Any]]:
    named = (entry.split() or [""] for entry in entries or ())
    return [key_values(settings) | {"name": name} for name, *settings in named]


def given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _value(text: str) -> Any:
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            pass
    return json.loads(text.lower()) if text.lower() in ("true", "false") else text
