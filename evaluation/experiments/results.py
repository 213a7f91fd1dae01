"""Results from files: saved comparisons, and lists in CSV of values or of policy files."""

import csv
import io
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError, real_number, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.reading import read_text
from decpomdp.envs.problems.catalog import built_in, load
from decpomdp.evaluation.experiments.comparison import Comparison, compare
from decpomdp.evaluation.experiments.teams import Checkpoints
from decpomdp.policies.policy import Policy

NEEDED, OPTIONAL = ("problem", "horizon", "method"), ("discount", "seed", "step", "value", "policy")
SEPARATORS = ",;\t"  # spreadsheets use the second where a comma is the decimal mark
COMMENTS = r"\A(\s*#.*\n)+"  # before the titles; they are blanked, to keep the lines' numbers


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
    for line, cells in _lines(path):
        try:
            if lacking := [key for key in NEEDED if key not in cells]:
                raise DecPomdpError(f"it has no {lacking[0]}")
            horizon = _horizon(cells)
            name, discount = cells["problem"], _number(cells, "discount")
            if (name, discount) not in models:
                beside = path.parent / name
                models[name, discount] = load(
                    beside if os.path.isfile(beside) else name, discount=discount
                )
            model = models[name, discount]
            check_any_horizon(horizon, model.horizon, model.discount)
            setting = Setting(
                name.replace("-", "_") if built_in(name) else name, horizon, model.discount
            )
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


def _enter(results: Results, cells: dict[str, str], line: int, folder: Path) -> None:
    if ("value" in cells) == ("policy" in cells):
        raise DecPomdpError("it must have a value or a policy file, and not both")
    step = _number(cells, "step")
    seed = cells.get("seed", line if step is None else None)  # else each line is a seed of its own
    seed = re.sub(r"^(\d+)\.0*$", r"\1", seed) if isinstance(seed, str) else seed
    run = results.setdefault(cells["method"], {}).setdefault(seed, {})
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


def _lines(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Each line's number, and its cells that are not empty. Other columns are passed over."""
    text = re.sub(COMMENTS, lambda found: "\n" * found[0].count("\n"), read_text(path))
    head = text.lstrip().partition("\n")[0]
    hinted = head.lower().startswith("sep=")  # a first line that Excel heeds
    separator = max(SEPARATORS, key=head.count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        lines = [
            (reader.line_num, [*map(str.strip, own)]) for own in reader if "".join(own).strip()
        ]
    except csv.Error as error:
        raise DecPomdpError(f"{path}, line {reader.line_num}: {error}") from None
    (_, titles), *lines = lines[hinted:] or [(1, [])]
    titles = [own.lower() for own in titles]
    if any(titles.count(key) > 1 for key in NEEDED + OPTIONAL) or not {*NEEDED} <= {*titles}:
        raise DecPomdpError(
            f"{path}: its first line must name the columns {', '.join(NEEDED)}, and value or "
            f"policy, each once; not {titles!s:.120}"
        )
    for key in OPTIONAL:
        if key not in titles and f"{key}s" in titles:
            raise DecPomdpError(f"{path}: call the column {key}, not {key}s; or else remove it")
    for line, cells in lines:
        if any(cells[len(titles) :]):
            raise DecPomdpError(f"{path}, line {line}: it has more cells than the first line")
        found = {key: own for key, own in zip(titles, cells, strict=False) if own}
        for key in found.keys() & {"value", "discount"} if separator == ";" else ():
            found[key] = found[key].replace(",", ".")
        yield line, found


def _horizon(cells: dict[str, str]) -> float:
    if cells["horizon"].lower() in ("inf", "infinity", "\N{INFINITY}"):
        return math.inf
    steps = _number(cells, "horizon") or 0.0
    return whole_number("horizon", int(steps) if steps.is_integer() else steps)


def _number(cells: dict[str, str], key: str) -> float | None:
    if key not in cells:
        return None
    try:
        number = float(cells[key].replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise DecPomdpError(f"{key} must be a number, not {cells[key]!r:.40}") from None
    return real_number(key, number)
