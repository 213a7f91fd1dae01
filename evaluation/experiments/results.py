"""The inputs of `decpomdp table`: saved comparisons, and CSV lists of values or policy files."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError, real_number, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.options import keyword_defaults, label_of, parse_option
from decpomdp.core.spreadsheets import normalised_name, read_spreadsheet
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems import PROBLEMS
from decpomdp.envs.problems.catalog import built_in, load
from decpomdp.evaluation.experiments.comparison import Comparison, compare
from decpomdp.evaluation.experiments.given_policies import Checkpoints
from decpomdp.planners.values.ending import checked_horizon
from decpomdp.policies.policy import Policy
from decpomdp.policies.solvers.loading import solver_suffix

REQUIRED_COLUMNS = ("problem", "horizon", "method")
OPTIONAL_COLUMNS = ("discount", "seed", "step", "value", "policy")
NUMERIC_COLUMNS = ("horizon", "discount", "step", "value")
RENAMED_METHODS = {"random": "random (listed)"}  # the table has a row of that name already


class _ProblemKey(NamedTuple):
    problem: str
    horizon: float
    discount: float


_ListedResults = dict[str, dict[Any, dict[float | None, Any]]]  # by method, seed and step


def comparison_from_files(paths: Sequence[FilePath], **options: Any) -> Comparison:
    """Join the results in some files into one comparison, with the options of compare.

    All files are read and checked before any policy is evaluated.
    """
    parts: list[Comparison | dict[str, Any]] = []
    for path in paths:
        if (suffix := Path(path).suffix.lower()) not in (".json", ".csv", ".tsv"):
            raise unknown(f"suffix of {path}:", suffix, (".json", ".csv", ".tsv"))
        parts += [Comparison.load(path)] if suffix == ".json" else _arguments(Path(path))
    joined = Comparison(())
    for part in parts:
        joined += part if isinstance(part, Comparison) else compare(**part, **options, planners=[])
    if not joined.rows:
        raise DecPomdpError(f"there are no results in {', '.join(map(str, paths))}")
    return joined


def _arguments(path: Path) -> list[dict[str, Any]]:
    """Read a list of results as the arguments of compare, for each of its problems and horizons.

    The model and policy files that the list names are looked for beside it.
    """
    problems: dict[_ProblemKey, tuple[Model, _ListedResults]] = {}
    models: dict[tuple[str, float | None], Model] = {}
    for line, cells in read_spreadsheet(path, REQUIRED_COLUMNS, OPTIONAL_COLUMNS, NUMERIC_COLUMNS):
        try:
            if absent := [key for key in REQUIRED_COLUMNS if key not in cells]:
                raise DecPomdpError(f"it has no {absent[0]}")
            horizon = _horizon(cells)
            source = built_in(cells["problem"]) or cells["problem"]
            discount = _number(cells, "discount")
            parameters = _parameters(source, cells)
            name = label_of(source, parameters)
            if (name, discount) not in models:
                beside = path.parent / source
                models[name, discount] = load(
                    beside if os.path.isfile(beside) else source, discount=discount, **parameters
                )
            model = models[name, discount]
            checked_horizon(model, horizon)
            _, results = problems.setdefault(
                _ProblemKey(name, horizon, model.discount), (model, {})
            )
            _add_result(results, cells, line, path.parent)
        except DecPomdpError as error:
            raise DecPomdpError(f"{path}, line {line}: {error}") from None
    return [
        {
            "model": model,
            "horizon": key.horizon,
            "problem": key.problem,
            "policies": _policies(results),
        }
        for key, (model, results) in problems.items()
    ]


def _parameters(problem: str, cells: dict[str, str]) -> dict[str, Any]:
    """Read the parameters of a built-in problem that have a column and differ from the default."""
    defaults = keyword_defaults(PROBLEMS[problem]) if problem in PROBLEMS else {}
    given = {key: parse_option(cells[key]) for key in defaults if key in cells}
    return {key: value for key, value in given.items() if value != defaults[key]}


def _add_result(results: _ListedResults, cells: dict[str, str], line: int, folder: Path) -> None:
    if ("value" in cells) == ("policy" in cells):
        raise DecPomdpError("it must have a value or a policy file, and not both")
    method = normalised_name(cells["method"])
    step = _number(cells, "step")
    seed: str | int | None
    if "seed" in cells:
        seed = re.sub(r"^(\d+)\.0*$", r"\1", cells["seed"])  # 1.0 is the seed 1
    else:  # each line is then a seed, or all lines with steps are one training run
        seed = line if step is None else None
    run = results.setdefault(RENAMED_METHODS.get(method, method), {}).setdefault(seed, {})
    if run and (step in run or step is None or None in run):
        raise DecPomdpError("it repeats a method and seed, without a step that tells them apart")
    if "value" in cells:
        run[step] = _number(cells, "value")
    else:  # another solver's file is read once its model is at hand
        path = folder / cells["policy"]
        run[step] = path if solver_suffix(path) else Policy.load(path)


def _policies(results: _ListedResults) -> dict[str, list[Any]]:
    return {
        method: [run[None] if None in run else Checkpoints(run) for run in runs.values()]
        for method, runs in results.items()
    }


def _horizon(cells: dict[str, str]) -> float:
    if cells["horizon"].lower() in ("inf", "infinity", "\N{INFINITY}"):
        return math.inf
    steps = _number(cells, "horizon") or 0.0
    return whole_number("horizon", int(steps) if steps.is_integer() else steps)


def _number(cells: dict[str, str], key: str) -> float | None:
    if key not in cells:
        return None
    try:
        number = float(cells[key])
    except ValueError:
        raise DecPomdpError(f"{key} must be a number, not {cells[key]!r:.40}") from None
    return real_number(key, number)
