"""One cell of a sweep: what identifies it, and how a worker computes it."""

import dataclasses
import hashlib
import json
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.adapters import RANDOM
from decpomdp.evaluation.evaluate import evaluate
from decpomdp.evaluation.experiments.comparison import BOUND_EFFORT
from decpomdp.evaluation.experiments.methods import Method, Run
from decpomdp.planners.solving import bound
from decpomdp.policies.policy import policy_text

Result = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    model: Model
    problem: str  # its label
    digest: str
    horizon: int
    method: Method | None  # None for the baseline: the random policy and an upper bound
    seed: int
    episodes: int | None

    @property
    def label(self) -> str:
        return self.method.label if self.method else RANDOM

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Everything that decides the result."""
        name, settings = (self.method.name, self.method.settings) if self.method else (RANDOM, {})
        run = {
            "horizon": self.horizon,
            "planner": name,
            "seed": self.seed,
            "episodes": self.episodes,
        }
        return {
            "model": self.digest,
            **run,
            "settings": json.loads(json.dumps(settings, default=str)),
        }

    @cached_property
    def key(self) -> str:
        """Unset options are left out, so that a later release may add some."""
        settings = {
            key: value for key, value in self.identity["settings"].items() if value is not None
        }
        text = json.dumps(self.identity | {"settings": settings}, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def digest(model: Model) -> str:
    """Unlike the fingerprint, this covers the names, the discount and every bit of the tables."""
    names = [model.agents, model.actions, model.observations, model.discount]
    found = hashlib.sha256(json.dumps(names).encode())
    for array in (model.start, *model.table):
        found.update(np.ascontiguousarray(array, "<f8").tobytes())
    return found.hexdigest()


def compute(cell: Cell) -> tuple[Result, str | None]:
    """The result and the policy file's text. A failure is a result, too."""
    model, horizon, method = cell.model, cell.horizon, cell.method
    try:
        if method is None:
            run = Run(RANDOM, upper_bound=bound(model, horizon, effort=BOUND_EFFORT).upper_bound)
        else:  # cells are what runs side by side, so each keeps to one core unless told otherwise
            one_core = {"threads": 1} if method.settings.get("threads", 0) is None else {}
            run = method.run(model, horizon, cell.seed, **one_core)
        evaluation = evaluate(model, run.policy, horizon, episodes=cell.episodes, seed=cell.seed)
    except Exception as error:
        return failure(error), None
    result = {key: value for key, value in run._asdict().items() if key != "policy"}
    return result | {"evaluation": dataclasses.asdict(evaluation)}, policy_text(
        run.policy
    ) if method else None


def failure(error: BaseException) -> Result:
    return {
        "error": str(error)
        if isinstance(error, DecPomdpError)
        else f"{type(error).__name__}: {error}"
    }
