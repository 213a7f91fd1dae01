"""One cell of a sweep: what identifies it, and how a worker computes it."""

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
from decpomdp.envs.models.summaries import further_arrays
from decpomdp.evaluation.evaluate import evaluate
from decpomdp.evaluation.experiments.methods import Method, upper_bound
from decpomdp.evaluation.teams import RANDOM
from decpomdp.policies.policy import policy_text
from decpomdp.reporting.rows import Run

Result = dict[str, Any]
Outcome = tuple[Result, str | None]  # with the text of the policy file, if there is one


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    model: Model
    problem: str  # its label
    digest: str
    horizon: float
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
        text = json.dumps(without_unset(self.identity), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def without_unset(identity: dict[str, Any]) -> dict[str, Any]:
    """Unset options do not tell cells apart, so that a later release may add some."""
    settings = {key: own for key, own in identity["settings"].items() if own is not None}
    return identity | {"settings": settings}


def digest(model: Model) -> str:
    """Unlike the fingerprint, this covers the names, the discount and every bit of the tables."""
    names = [model.agents, model.actions, model.observations, model.discount]
    found = hashlib.sha256(json.dumps(names).encode())
    if network := factors_of(model):
        found.update(network.digest.encode())
        return found.hexdigest()
    model = model.flatten()
    for array in (model.start, *model.table):
        found.update(np.ascontiguousarray(array, "<f8").tobytes())
    for name, array in further_arrays(model.names, model.conditions).items():
        found.update(name.encode() + np.ascontiguousarray(array, "<f8").tobytes())
    found.update(b"estimated" * model.estimated)
    if model.held_out:
        found.update(digest(model.for_values).encode())
    return found.hexdigest()


def compute(cell: Cell) -> Outcome:
    """A failure is a result, too."""
    model, horizon, method = cell.model, cell.horizon, cell.method
    try:
        if method is None:
            run = Run(RANDOM, upper_bound=upper_bound(model, horizon))
        else:  # cells are what runs side by side, so each keeps to one core unless told otherwise
            one_core = {"threads": 1} if method.settings.get("threads", 0) is None else {}
            run = method.run(model, horizon, cell.seed, **one_core)
        evaluation = evaluate(model, run.policy, horizon, episodes=cell.episodes, seed=cell.seed)
    except Exception as error:
        return failure(error)
    result = run._asdict() | {"evaluation": dataclasses.asdict(evaluation)}
    del result["policy"]
    return result, policy_text(run.policy) if method else None


def failure(error: BaseException) -> Outcome:
    kind = "" if isinstance(error, DecPomdpError) else f"{type(error).__name__}: "
    return {"error": f"{kind}{error}"}, None
