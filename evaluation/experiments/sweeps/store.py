"""A sweep's output folder: a versioned JSON file and a policy file for each cell."""

import contextlib
import hashlib
import json
import re
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from decpomdp.core.errors import DecPomdpError, NewerFormatError
from decpomdp.core.files import check_writable, write_file
from decpomdp.core.reading import read_json, read_text
from decpomdp.core.version import __version__
from decpomdp.evaluation.experiments.sweeps import damage
from decpomdp.evaluation.experiments.sweeps.cells import Cell, Result
from decpomdp.evaluation.result import Evaluation, with_model_error
from decpomdp.planners.values.errors import swing_of, with_missed
from decpomdp.planners.values.held_out import error_without_trials
from decpomdp.policies.policy import Policy

FORMAT, VERSION = "decpomdp-cell", 1
CHECKED = "checked.json"


class Store:
    """The results of a sweep's cells, by key. A failed or damaged cell is not read back."""

    def __init__(self, folder: Path, cells: Iterable[Cell]) -> None:
        try:
            for name in ("cells", "policies"):
                (folder / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DecPomdpError(f"{folder}: cannot make this folder ({error.strerror})") from None
        check_writable(folder / "cells" / "any.json")
        self.folder = folder
        self.results: dict[str, Result] = {}
        self.older: set[str] = set()  # those that an earlier release computed

        # A policy is much slower to parse than to digest. Where a cell's file lacks its policy's
        # digest, the policy is parsed once, and its digest is kept here, by that of the cell.
        self._checked: dict[str, str] = {}
        with contextlib.suppress(ValueError, TypeError):
            self._checked.update(json.loads(read_text(folder / CHECKED)))
        known = len(self._checked)
        for cell in cells:
            try:
                self._read(cell)
            except NewerFormatError:
                raise
            except DecPomdpError as error:
                warnings.warn(f"cell {cell.key} is damaged, and runs again: {error}", stacklevel=3)
            if cell.key not in self.results:
                _refuse_if_newer(folder / _policy_name(cell))
        if len(self._checked) > known:
            write_file(folder / CHECKED, json.dumps(self._checked, indent=1) + "\n")

    def save(self, cell: Cell, result: Result, policy: str | None) -> None:
        """The policy goes first, so that a cell's file always means that the cell is whole."""
        document = {"format": FORMAT, "version": VERSION, "package_version": __version__}
        document |= {"problem": cell.problem, **cell.identity, "result": result}
        if policy is not None:
            write_file(self.folder / _policy_name(cell), policy)
            document["policy_digest"] = _digest(policy)
        write_file(self._path(cell), json.dumps(document, indent=1) + "\n")
        self.results[cell.key] = result
        self.older.discard(cell.key)

    def _path(self, cell: Cell) -> Path:
        return self.folder / "cells" / f"{cell.key}.json"

    def _read(self, cell: Cell) -> None:
        if not self._path(cell).exists():
            return
        document = read_json(self._path(cell), FORMAT, VERSION)
        result, release = document.get("result"), document.get("package_version", "0")
        if not isinstance(result, dict) or not isinstance(release, str):
            raise DecPomdpError("its result or its package_version is missing or of a wrong type")
        if "error" in result:
            return
        damage.check_identity(document, cell)
        damage.check_result(result, cell)
        if cell.method:
            self._check_policy(document, cell)
        if "model_error" not in result["evaluation"]:
            result["evaluation"] = asdict(_with_whole_error(damage.evaluation_of(result), cell))
        self.results[cell.key] = result
        if _numbers(release) < _numbers(__version__):
            self.older.add(cell.key)

    def _check_policy(self, document: dict[str, Any], cell: Cell) -> None:
        path, stamp = self.folder / _policy_name(cell), _digest(json.dumps(document))
        found = _digest(read_text(path))
        expected = document.get("policy_digest", self._checked.get(stamp))
        if expected is None and damage.made_by(cell, Policy.load(path)):
            self._checked[stamp] = found
        elif found != expected:
            raise DecPomdpError(f"{path} is not the policy that it found")


def row_of(cell: Cell, result: Result) -> dict[str, Any]:
    row = {"problem": cell.problem, "horizon": cell.horizon, "planner": cell.identity["planner"]}
    row |= {"name": cell.label, "seed": cell.seed, "settings": cell.identity["settings"]}
    if "error" in result:
        return row | {"value": None, "error": result["error"]}
    evaluation = damage.evaluation_of(result)
    row["value"] = float(evaluation.value)
    row |= {"mean": evaluation.mean, "standard_error": evaluation.standard_error}
    row |= {key: result[key] for key in ("upper_bound", "optimal", "seconds")}
    row |= {"policy": _policy_name(cell), "error": None}
    kind = (
        "estimated" if evaluation.estimated else "sampled" if evaluation.exact is None else "exact"
    )
    return row | {"kind": kind, "value_error": evaluation.value_error}


def _with_whole_error(found: Evaluation, cell: Cell) -> Evaluation:
    """Releases before 0.3.0 stored the spread of the episodes alone."""
    if found.exact_deviation is None:
        error = with_missed(
            found.standard_error, swing_of(cell.model, cell.horizon), found.episodes
        )
        found = replace(found, standard_error=error)
    if cell.model.estimated:
        found = with_model_error(
            found, error_without_trials(cell.model.flatten(), int(cell.horizon))
        )
    return found


def _refuse_if_newer(policy: Path) -> None:
    """Running a cell again replaces its policy file."""
    try:
        Policy.load(policy)
    except NewerFormatError:
        raise
    except DecPomdpError:
        pass


def _numbers(release: str) -> list[float]:
    return [*map(float, re.findall(r"[0-9]+", release))]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _policy_name(cell: Cell) -> str:
    return f"policies/{cell.key}.json"
