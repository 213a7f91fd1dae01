"""Results from files: saved comparisons, and lists in CSV of values or of policy files."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError, real_number, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.options import keyword_defaults, label_of, value_of
from decpomdp.core.spreadsheets import as_it_looks, lines_of
from decpomdp.envs.problems import PROBLEMS
from decpomdp.envs.problems.catalog import built_in, load
from decpomdp.evaluation.experiments.comparison import Comparison, compare
from decpomdp.evaluation.experiments.teams import Checkpoints
from decpomdp.policies.policy import Policy

NEEDED, OPTIONAL = ("problem", "horizon", "method"), ("discount", "seed", "step", "value", "policy")
NUMBERS = ("horizon", "discount", "step", "value")
RENAMED = {"random": "random (listed)"}  # the table has a row of that name already


class Setting(NamedTuple):
    problem: str
    horizon: float
    discount: float


Results = dict[str, dict[Any, dict[float | None, Any]]]  # by method, seed and step


def judged(paths: Sequence[FilePath], **options: Any) -> Comparison:
    """All files are read before any work. The options are those of compare."""
    parts = list[Any]()
    for path in paths:
        if (suffix := Path(path).suffix.lower()) not in (".json", ".csv", ".tsv"):
            raise unknown(f"suffix of {path}:", suffix, (".json", ".csv", ".tsv"))
        parts += [Comparison.load(path)] if suffix == ".json" else _arguments(Path(path))
    whole = Comparison(())
    for part in parts:
        whole += part if isinstance(part, Comparison) else compare(**part, **options, planners=[])
    if not whole.rows:
        raise DecPomdpError(f"there are no results in {', '.join(map(str, paths))}")
    return whole


def _arguments(path: Path) -> list[dict[str, Any]]:
    """Those of compare, for each problem and horizon. Files are looked for beside this one."""
    found: dict[Setting, tuple[Any, Results]] = {}
    models: dict[tuple[str, float | None], Any] = {}
    for line, cells in lines_of(path, NEEDED, OPTIONAL, NUMBERS):
        try:
            if lacking := [key for key in NEEDED if key not in cells]:
                raise DecPomdpError(f"it has no {lacking[0]}")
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
            check_any_horizon(horizon, model.horizon, model.discount)
            setting = Setting(name, horizon, model.discount)
            found.setdefault(setting, (model, {}))
            _enter(found[setting][1], cells, line, path.parent)
        except DecPomdpError as error:
            raise DecPomdpError(f"{path}, line {line}: {error}") from None
    return [
        {
            "model": model,
            "horizon": own.horizon,
            "problem": own.problem,
            "policies": _policies(results),
        }
        for own, (model, results) in found.items()
    ]


def _parameters(problem: str, cells: dict[str, str]) -> dict[str, Any]:
    """Those of a built-in that have a column, where they differ from the defaults."""
    defaults = keyword_defaults(PROBLEMS[problem]) if problem in PROBLEMS else {}
    given = {key: value_of(cells[key]) for key in defaults if key in cells}
    return {key: value for key, value in given.items() if value != defaults[key]}


def _enter(results: Results, cells: dict[str, str], line: int, folder: Path) -> None:
    if ("value" in cells) == ("policy" in cells):
        raise DecPomdpError("it must have a value or a policy file, and not both")
    method, step = as_it_looks(cells["method"]), _number(cells, "step")
    seed = cells.get("seed", line if step is None else None)  # else each line is a seed of its own
    seed = re.sub(r"^(\d+)\.0*$", r"\1", seed) if isinstance(seed, str) else seed
    run = results.setdefault(RENAMED.get(method, method), {}).setdefault(seed, {})
    if run and (step in run or step is None or None in run):
        raise DecPomdpError("it repeats a method and seed, without a step that tells them apart")
    run[step] = (
        _number(cells, "value") if "value" in cells else Policy.load(folder / cells["policy"])
    )


def _policies(results: Results) -> dict[str, list[Any]]:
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
