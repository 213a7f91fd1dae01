"""Checks that what a folder holds for a cell is whole, and is that cell's."""

import dataclasses
import math
from typing import Any

from decpomdp.core.errors import DecPomdpError, flag, real_number, whole_number
from decpomdp.evaluation.evaluate import MOST_EPISODES
from decpomdp.evaluation.experiments.sweeps.cells import Cell, Result, without_unset
from decpomdp.evaluation.result import Evaluation
from decpomdp.policies.policy import Policy


def evaluation_of(result: Result) -> Evaluation:
    """Keys that a later release has added are passed over."""
    stored, fields = result["evaluation"], dataclasses.fields(Evaluation)
    return Evaluation(**{own.name: stored[own.name] for own in fields if own.name in stored})


def check_identity(document: dict[str, Any], cell: Cell) -> None:
    identity = {key: document.get(key) for key in cell.identity}
    has_settings = isinstance(identity["settings"], dict)
    if not has_settings or without_unset(identity) != without_unset(cell.identity):
        raise DecPomdpError("its file describes another cell")


def check_result(result: Result, cell: Cell) -> None:
    try:
        found = evaluation_of(result)
        seconds, bound, optimal = result["seconds"], result["upper_bound"], result["optimal"]
    except (KeyError, TypeError):
        raise DecPomdpError("its result is incomplete") from None
    flag("optimal", optimal)
    whole_number("episodes", found.episodes, 2, MOST_EPISODES)
    real_number("mean", found.mean)
    real_number("standard_error", found.standard_error, 0)
    if found.exact is not None:
        real_number("exact", found.exact)
        if cell.model.tabular or found.exact_deviation is not None:
            real_number("exact_deviation", found.exact_deviation, 0)
    if found.bracket is not None:
        if not isinstance(found.bracket, list | tuple) or len(found.bracket) != 2:
            raise DecPomdpError("its bracket is no pair")
        real_number("bracket", found.bracket[1], real_number("bracket", found.bracket[0]))
    if cell.horizon == math.inf or found.cut is not None:
        whole_number("cut", found.cut)
    real_number("cut_error", found.cut_error, 0)
    real_number("model_error", found.model_error, 0)
    for name in ("estimated", "in_env", "greedy"):
        flag(name, getattr(found, name))
    if found.memory is not None:
        whole_number("memory", found.memory, 0)
    if cell.method or seconds is not None:
        real_number("seconds", seconds, 0)
    if bound != math.inf and (bound is not None or not cell.method):  # a learner has none
        real_number("upper_bound", bound)
    if not isinstance(result.get("history"), list):
        raise DecPomdpError("its history is not a list")


def made_by(cell: Cell, policy: Policy) -> bool:
    """Whether the policy's own record of its making is this cell's."""
    assert cell.method is not None
    expected = {"time_limit": None, "target": None} | cell.identity["settings"]
    expected |= {cell.method.kind: cell.method.name, "seed": cell.seed}
    if cell.method.kind == "planner":
        expected["discount"] = cell.model.discount
    expected.pop("threads", None)  # a worker sets these itself
    same_problem = (policy.horizon, policy.fingerprint) == (cell.horizon, cell.model.fingerprint)
    return same_problem and all(policy.settings.get(key) == own for key, own in expected.items())
