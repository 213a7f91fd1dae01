"""A sweep's output folder: a versioned JSON file and a policy file for each cell."""

import json
import warnings
from pathlib import Path
from typing import Any

from decpomdp.core.errors import DecPomdpError, NewerFormatError
from decpomdp.core.files import check_writable, read_json, write_file
from decpomdp.evaluation.evaluate import Evaluation
from decpomdp.evaluation.experiments.sweeps.cells import Cell, Result

FORMAT, VERSION = "decpomdp-cell", 1


def prepare(folder: Path) -> None:
    try:
        for name in ("cells", "policies"):
            (folder / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DecPomdpError(f"{folder}: cannot make this folder ({error.strerror})") from None
    check_writable(folder / "cells" / "any.json")


def finished(folder: Path, cell: Cell) -> Result | None:
    """The stored result, unless the cell is missing, failed or damaged."""
    path = folder / "cells" / f"{cell.key}.json"
    if not path.exists():
        return None
    try:
        result: Result = read_json(path, FORMAT, VERSION)["result"]
        row_of(cell, result)
    except NewerFormatError:
        raise
    except (DecPomdpError, KeyError, TypeError):
        warnings.warn(f"{path} is damaged, so its cell runs again", stacklevel=2)
        return None
    whole = not cell.method or (folder / _policy_name(cell)).exists()
    return result if whole and "error" not in result else None


def save(folder: Path, cell: Cell, result: Result, policy: str | None) -> None:
    """The policy goes first, so that a cell's file always means that the cell is whole."""
    if policy is not None:
        write_file(folder / _policy_name(cell), policy)
    document = {"format": FORMAT, "version": VERSION, "problem": cell.problem, **cell.identity}
    text = json.dumps(document | {"result": result}, indent=1)
    write_file(folder / "cells" / f"{cell.key}.json", text + "\n")


def row_of(cell: Cell, result: Result) -> dict[str, Any]:
    row = {"problem": cell.problem, "horizon": cell.horizon, "planner": cell.identity["planner"]}
    row |= {"name": cell.label, "seed": cell.seed, "settings": cell.identity["settings"]}
    if "error" in result:
        return row | {"value": None, "error": result["error"]}
    evaluation = Evaluation(**result["evaluation"])
    row["value"] = float(evaluation.value)
    row |= {"mean": evaluation.mean, "standard_error": evaluation.standard_error}
    row |= {key: result[key] for key in ("upper_bound", "optimal", "seconds")}
    return row | {"policy": _policy_name(cell), "error": None}


def _policy_name(cell: Cell) -> str:
    return f"policies/{cell.key}.json"
