"""One cell of a sweep: what identifies it, and how a worker computes it.

Stored cells are found by their keys, so a key must stay the same from release to release.
"""

import dataclasses
import hashlib
import json
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.text import horizon_in_json
from decpomdp.envs.models.factored.model import factors_of
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.summaries import optional_arrays
from decpomdp.evaluation.evaluate import evaluate
from decpomdp.evaluation.experiments.methods import ConfiguredMethod, upper_bound
from decpomdp.evaluation.teams import RANDOM
from decpomdp.policies.policy import policy_text
from decpomdp.reporting.rows import MethodRun

CellResult = dict[str, Any]  # as it is stored: an "error", or an "evaluation" and the run's fields
CellOutcome = tuple[CellResult, str | None]  # with the text of the policy file, if there is one


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One run of a sweep: a method on a model, at one horizon and with one seed."""

    model: Model
    problem: str  # the model's name in tables
    digest: str  # digest(model), which the cells of a model share
    horizon: float
    method: ConfiguredMethod | None  # None for the baseline: the random policy and an upper bound
    seed: int
    episodes: int | None

    @property
    def label(self) -> str:
        return self.method.label if self.method else RANDOM

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Everything that decides the result, as the cell's file records it."""
        name, settings = (self.method.name, self.method.settings) if self.method else (RANDOM, {})
        return {
            "model": self.digest,
            "horizon": horizon_in_json(self.horizon),
            "planner": name,
            "seed": self.seed,
            "episodes": self.episodes,
            "settings": json.loads(json.dumps(settings, default=str)),
        }

    @cached_property
    def key(self) -> str:
        """The name of the cell's files, which is a hash of its identity."""
        text = json.dumps(without_unset(self.identity), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def without_unset(identity: dict[str, Any]) -> dict[str, Any]:
    """Drop the settings that are None, so that a later release may add options and keep keys."""
    settings = {key: value for key, value in identity["settings"].items() if value is not None}
    return identity | {"settings": settings}


def digest(model: Model) -> str:
    """Hash a model's names, its discount and every bit of its tables, unlike its fingerprint."""
    names = [model.agents, model.actions, model.observations, model.discount]
    hasher = hashlib.sha256(json.dumps(names).encode())
    if network := factors_of(model):
        hasher.update(network.digest.encode())
        return hasher.hexdigest()
    model = model.flatten()
    for array in (model.start, *model.table):
        hasher.update(np.ascontiguousarray(array, "<f8").tobytes())
    for name, array in optional_arrays(model.names, model.conditions).items():
        hasher.update(name.encode() + np.ascontiguousarray(array, "<f8").tobytes())
    hasher.update(b"estimated" * model.estimated)
    if model.held_out:
        hasher.update(digest(model.for_values).encode())
    return hasher.hexdigest()


def compute(cell: Cell) -> CellOutcome:
    """Run a cell's method and evaluate its policy. An exception is returned as the result."""
    model, horizon, method = cell.model, cell.horizon, cell.method
    try:
        if method is None:
            run = MethodRun(RANDOM, upper_bound=upper_bound(model, horizon))
        else:  # cells run in parallel, so each keeps to one core unless told otherwise
            one_core = {"threads": 1} if method.settings.get("threads", 0) is None else {}
            run = method.run(model, horizon, cell.seed, **one_core)
        evaluation = evaluate(model, run.policy, horizon, episodes=cell.episodes, seed=cell.seed)
    except Exception as error:
        return failure(error)
    result = run._asdict() | {"evaluation": dataclasses.asdict(evaluation)}
    del result["policy"]
    return result, policy_text(run.policy) if method else None


def failure(error: BaseException) -> CellOutcome:
    kind = "" if isinstance(error, DecPomdpError) else f"{type(error).__name__}: "
    return {"error": f"{kind}{error}"}, None
