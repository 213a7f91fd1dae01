"""A sweep's output folder, with a JSON file and a policy file for each cell.

A cell is one problem, horizon, method and seed (cells.py), and its key is a digest of those. A
stored cell counts only if its files are whole and belong to it. Otherwise it runs again.
"""

import hashlib
import json
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from decpomdp.core.errors import DecPomdpError, NewerFormatError, flag, real_number, whole_number
from decpomdp.core.files import check_writable, write_file
from decpomdp.core.reading import read_json, read_text
from decpomdp.core.version import __version__
from decpomdp.evaluation.evaluate import MOST_EPISODES, evaluate
from decpomdp.evaluation.experiments.sweeps.cells import Cell, CellResult, without_unset
from decpomdp.evaluation.result import Evaluation, with_model_error
from decpomdp.planners.values.errors import largest_effect, widened_error
from decpomdp.planners.values.held_out import error_without_trials
from decpomdp.policies.policy import Policy

FORMAT = "decpomdp-cell"
FORMAT_VERSION = 1
VALUE_TOLERANCE = 1e-9  # between two releases' exact values of one policy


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
        self.results: dict[str, CellResult] = {}
        self.older: set[str] = set()  # the keys of cells that an earlier release computed
        for cell in cells:
            try:
                self._read(cell)
            except NewerFormatError:
                raise
            except DecPomdpError as error:
                warnings.warn(f"cell {cell.key} is damaged, and runs again: {error}", stacklevel=3)
            if cell.key not in self.results:
                _refuse_if_newer(folder / _policy_name(cell))

    def save(self, cell: Cell, result: CellResult, policy: str | None) -> None:
        """Store a cell. Its policy is written first, so that a cell's file never lacks one."""
        document = {"format": FORMAT, "version": FORMAT_VERSION, "package_version": __version__}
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
        document = read_json(self._path(cell), FORMAT, FORMAT_VERSION)
        result = document.get("result")
        release = document.get("package_version", "0")
        if not isinstance(result, dict) or not isinstance(release, str):
            raise DecPomdpError("its result or its package_version is missing or of a wrong type")
        if "error" in result:
            return
        _check_identity(document, cell)
        _check_result(result, cell)
        if cell.method:
            _check_policy(self.folder / _policy_name(cell), document, cell)
        if "model_error" not in result["evaluation"]:
            result["evaluation"] = asdict(_with_widened_error(stored_evaluation(result), cell))
        self.results[cell.key] = result
        if _release_numbers(release) < _release_numbers(__version__):
            self.older.add(cell.key)


def stored_evaluation(result: CellResult) -> Evaluation:
    """Rebuild a result's Evaluation. Keys that a later release added are ignored."""
    stored = result["evaluation"]
    names = [field.name for field in fields(Evaluation)]
    return Evaluation(**{name: stored[name] for name in names if name in stored})


def row_of(cell: Cell, result: CellResult) -> dict[str, Any]:
    """Make a cell's row of cells.csv."""
    row = {"problem": cell.problem, "horizon": cell.horizon, "planner": cell.identity["planner"]}
    row |= {"name": cell.label, "seed": cell.seed, "settings": cell.identity["settings"]}
    if "error" in result:
        return row | {"value": None, "error": result["error"]}
    evaluation = stored_evaluation(result)
    row["value"] = float(evaluation.value)
    row |= {"mean": evaluation.mean, "standard_error": evaluation.standard_error}
    row |= {key: result[key] for key in ("upper_bound", "optimal", "seconds")}
    row |= {"policy": _policy_name(cell), "error": None}
    kind = (
        "estimated" if evaluation.estimated else "sampled" if evaluation.exact is None else "exact"
    )
    return row | {"kind": kind, "value_error": evaluation.value_error}


def _check_identity(document: dict[str, Any], cell: Cell) -> None:
    identity = {key: document.get(key) for key in cell.identity}
    has_settings = isinstance(identity["settings"], dict)
    if not has_settings or without_unset(identity) != without_unset(cell.identity):
        raise DecPomdpError("its file describes another cell")


def _check_result(result: CellResult, cell: Cell) -> None:
    """Refuse a result in which a field is missing, of a wrong type or out of range."""
    try:
        evaluation = stored_evaluation(result)
        seconds, bound, optimal = result["seconds"], result["upper_bound"], result["optimal"]
    except (KeyError, TypeError):
        raise DecPomdpError("its result is incomplete") from None
    flag("optimal", optimal)
    whole_number("episodes", evaluation.episodes, 2, MOST_EPISODES)
    real_number("mean", evaluation.mean)
    real_number("standard_error", evaluation.standard_error, 0)
    if evaluation.exact is not None:
        real_number("exact", evaluation.exact)
        if cell.model.tabular or evaluation.exact_deviation is not None:
            real_number("exact_deviation", evaluation.exact_deviation, 0)
    if (bracket := evaluation.bracket) is not None:
        if not isinstance(bracket, list | tuple) or len(bracket) != 2:
            raise DecPomdpError("its bracket is no pair")
        real_number("bracket", bracket[1], real_number("bracket", bracket[0]))
    if cell.horizon == math.inf or evaluation.cut is not None:
        whole_number("cut", evaluation.cut)
    real_number("cut_error", evaluation.cut_error, 0)
    real_number("model_error", evaluation.model_error, 0)
    for name in ("estimated", "in_env", "greedy"):
        flag(name, getattr(evaluation, name))
    if evaluation.memory is not None:
        whole_number("memory", evaluation.memory, 0)
    if cell.method or seconds is not None:
        real_number("seconds", seconds, 0)
    if bound != math.inf and (bound is not None or not cell.method):  # a learner has none
        real_number("upper_bound", bound)
    if not isinstance(result.get("history"), list):
        raise DecPomdpError("its history is not a list")


def _check_policy(path: Path, document: dict[str, Any], cell: Cell) -> None:
    """Refuse a policy file that is not the one that the cell wrote.

    Release 0.1.0 stored no digest. Its policies must record the cell's settings and earn its value.
    """
    if (expected := document.get("policy_digest")) is not None:
        matches = _digest(read_text(path)) == expected
    else:
        policy = Policy.load(path)
        matches = _records_settings(policy, cell) and _earns_value(policy, cell, document["result"])
    if not matches:
        raise DecPomdpError(f"{path} is not the policy that it found")


def _records_settings(policy: Policy, cell: Cell) -> bool:
    assert cell.method is not None
    expected = {"time_limit": None, "target": None} | cell.identity["settings"]
    expected |= {cell.method.kind: cell.method.name, "seed": cell.seed}
    if cell.method.kind == "planner":
        expected["discount"] = cell.model.discount
    expected.pop("threads", None)  # a worker sets these itself
    same_problem = (policy.horizon, policy.fingerprint) == (cell.horizon, cell.model.fingerprint)
    return same_problem and all(policy.settings.get(key) == expected[key] for key in expected)


def _earns_value(policy: Policy, cell: Cell, result: CellResult) -> bool:
    stored = stored_evaluation(result).exact
    exact = evaluate(cell.model, policy, episodes=2).exact
    if stored is None or exact is None:
        return True
    return math.isclose(exact, stored, rel_tol=VALUE_TOLERANCE, abs_tol=VALUE_TOLERANCE)


def _with_widened_error(evaluation: Evaluation, cell: Cell) -> Evaluation:
    """Widen a standard error from before release 0.3.0.

    It must allow for rare events that the episodes missed, and for a model that was itself sampled.
    """
    if evaluation.exact_deviation is None:
        effect = largest_effect(cell.model, cell.horizon)
        error = widened_error(evaluation.standard_error, effect, evaluation.episodes)
        evaluation = replace(evaluation, standard_error=error)
    if cell.model.estimated:
        model_error = error_without_trials(cell.model.flatten(), int(cell.horizon))
        evaluation = with_model_error(evaluation, model_error)
    return evaluation


def _refuse_if_newer(policy: Path) -> None:
    """Refuse a policy file of a later format, which running the cell again would replace."""
    try:
        Policy.load(policy)
    except NewerFormatError:
        raise
    except DecPomdpError:
        pass


def _release_numbers(release: str) -> list[float]:
    return [*map(float, re.findall(r"[0-9]+", release))]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _policy_name(cell: Cell) -> str:
    return f"policies/{cell.key}.json"
